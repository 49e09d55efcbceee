# @package _global_
domain:
  name: minatar
  id: MinAtar/Breakout-v0
  time_limit: 10_000
options: actions
behaviour: excursions
epsilon: 0.02
epsilon_fraction: 0.1
epsilon_opt: 0.0
steps: 2_000_000
num_envs: 64
learner:
  replay_ratio: 1.0
  target_update: 0.05
evaluation:
  every: 250_000
checkpoint_every: 1_000_000

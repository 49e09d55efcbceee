# @package _global_
domain:
  name: minatar
  id: MinAtar/Breakout-v0
  time_limit: 10_000
  observe_as: codes  # its planes are sparse, so this is faster than convolutions
options: actions
behaviour: excursions
epsilon: 0.02
epsilon_fraction: 0.1
epsilon_opt: 0.0
steps: 2_000_000
num_envs: 64
learner:
  replay_ratio: 2.0
  learning_rate: 0.002
  target_update: 0.1
  uncorrected: {start: 0.8, end: 0.0, fraction: 0.8}
buffer:
  capacity: 100_000
evaluation:
  every: 250_000
checkpoint_every: 1_000_000
agent: general

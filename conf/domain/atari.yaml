# @package _global_
domain:
  name: atari
  id: ALE/Pong-v5
  engine: auto
options: actions
behaviour: excursions
epsilon: 0.02
epsilon_fraction: 0.1
epsilon_opt: 0.0
steps: 10_000_000
num_envs: 16
learner:
  batch_size: 128
  replay_ratio: 2.0
  learning_rate: 0.00025
  target_update: 0.01
  warmup: 10_000
buffer:
  capacity: 1_000_000
evaluation:
  episodes: 4
  final_episodes: 16
checkpoint_every: 1_000_000
agent: general

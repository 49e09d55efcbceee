# @package _global_
domain:
  name: pinball
  board: simple
options: landmarks
zeta: 0.2
epsilon_fraction: 0.1
max_segment: 60
steps: 2_000_000
num_envs: 512
network:
  waves: 64
  frequency: 2.0
  gap_scale: 3.0
learner:
  batch_size: 512
  replay_ratio: 1.0
  learning_rate: 0.0015
  target_update: 0.3
  balance: 1.0
buffer:
  capacity: 3_000_000
checkpoint_every: 500_000

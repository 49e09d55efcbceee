# @package _global_
domain:
  name: pinball
  board: simple
options: landmarks
beta: 1.0
zeta: 0.05
max_segment: 60
steps: 1_000_000
num_envs: 256
learner:
  batch_size: 512
  replay_ratio: 1.0
buffer:
  capacity: 1_000_000
checkpoint_every: 500_000

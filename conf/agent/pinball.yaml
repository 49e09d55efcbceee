# @package _global_
# Tuned for domain=pinball, where it is the default.
agent: pinball
options: landmarks
zeta: 0.2
epsilon_fraction: 0.1
max_segment: 60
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

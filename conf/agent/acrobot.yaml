# @package _global_
# Tuned for domain=acrobot, where it is the default.
agent: acrobot
zeta: 0.1
epsilon: 0.01
epsilon_fraction: 0.15
epsilon_opt: 0.0
num_envs: 64
network:
  waves: 32
learner:
  batch_size: 512
  window: 16
  learning_rate: 0.002
  target_update: 0.5
buffer:
  capacity: 200_000

# @package _global_
# Tuned for domain=taxi, where it is the default.
agent: taxi
options: taxi
num_envs: 64
network:
  hidden: [64, 64]
learner:
  learning_rate: 0.003
  target_update: 0.5

# @package _global_
domain:
  name: taxi
  id: Taxi-v4
options: taxi
steps: 150_000
num_envs: 64
network:
  hidden: [64, 64]
learner:
  learning_rate: 0.003
  target_update: 0.5

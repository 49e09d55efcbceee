# @package _global_
domain:
  name: gym
num_envs: 64
learner:
  learning_rate: 0.002
  target_update: 0.5
  balance: 1.0

# @package _global_
domain:
  name: gym
behaviour: excursions
epsilon_fraction: 0.1
learner:
  replay_ratio: 12.0
  learning_rate: 0.002
  target_update: 0.1
buffer:
  capacity: 100_000

# @package _global_
domain:
  name: rooms
  layout: four
options: actions
behaviour: excursions
epsilon: 0.1
epsilon_fraction: 0.3
epsilon_opt: 0.0
num_envs: 64
network:
  waves: 64
  frequency: 4.0
  gap_scale: 5.0
learner:
  optimiser: soap
  batch_size: 512
  window: 16
  replay_ratio: 2.0
  learning_rate: 0.002
  balance: 0.5
  successes: 0.25
discovery:
  gamma: 0.99
buffer:
  capacity: 1_000_000
agent: general

# @package _global_
# Tuned for domain=mountain_car, where it is the default.
agent: mountain_car
zeta: 0.1
num_envs: 64
network:
  waves: 32
  frequency: 2.0
learner:
  target_update: 0.5

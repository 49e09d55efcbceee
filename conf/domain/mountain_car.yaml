# @package _global_
domain:
  name: mountain_car
  id: MountainCar-v0
zeta: 0.1
num_envs: 64
network:
  waves: 32
  frequency: 2.0
learner:
  target_update: 0.5

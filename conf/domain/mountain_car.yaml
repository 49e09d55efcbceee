# @package _global_
domain:
  name: mountain_car
  id: MountainCar-v0
agent: mountain_car

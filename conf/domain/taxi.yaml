# @package _global_
domain:
  name: taxi
  id: Taxi-v4
options: taxi

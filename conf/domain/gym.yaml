# @package _global_
domain:
  name: gym
agent: general

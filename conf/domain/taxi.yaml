# @package _global_
domain:
  name: taxi
  id: Taxi-v4
steps: 150_000
agent: taxi

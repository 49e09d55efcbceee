# @package _global_
domain:
  name: chain
steps: 100_000
agent: chain

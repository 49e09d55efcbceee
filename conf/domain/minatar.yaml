# @package _global_
domain:
  name: minatar
  id: MinAtar/Breakout-v0
  time_limit: 10_000
agent: general
steps: 2_000_000
evaluation:
  every: 250_000
checkpoint_every: 1_000_000

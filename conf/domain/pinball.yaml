# @package _global_
domain:
  name: pinball
  board: simple
options: landmarks
steps: 2_000_000
checkpoint_every: 500_000
agent: auto  # pinball, or general where the options are only the actions

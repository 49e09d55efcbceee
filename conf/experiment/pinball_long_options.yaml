# @package _global_
# The hard case for a network: the values of beta = 1, from options that run twenty steps.
defaults:
  - override /domain: pinball
zeta: 0.05
steps: 2_999_808
evaluation:
  every: 150_000
  episodes: 1

# @package _global_
# The small environment of examples/, so it runs in a checkout. Add domain.kwargs.kind.
defaults:
  - override /domain: gym
domain:
  factory: {_target_: examples.small_envs.Room}
  time_limit: 25
steps: 50_000

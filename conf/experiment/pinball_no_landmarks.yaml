# @package _global_
# Pinball with its five moves and no landmarks. A long board needs a longer domain.time_limit.
defaults:
  - override /domain: pinball
agent: general

# @package _global_
# MinAtar in a fifth of the default steps.
defaults:
  - override /domain: minatar
steps: 380_000

# @package _global_
# Pinball without landmarks, on a small budget. For a long board, use pinball_quick_long.
defaults:
  - override /domain: pinball
options: repeat
steps: 300_000

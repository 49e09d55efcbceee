# @package _global_
# KeyCorridorS3R3 on a small budget.
defaults:
  - override /domain: minigrid
domain:
  id: MiniGrid-KeyCorridorS3R3-v0
steps: 450_000

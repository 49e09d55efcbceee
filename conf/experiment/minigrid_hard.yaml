# @package _global_
# KeyCorridorS4R3, whose reward is rare.
defaults:
  - override /domain: minigrid
domain:
  id: MiniGrid-KeyCorridorS4R3-v0
steps: 1_500_000

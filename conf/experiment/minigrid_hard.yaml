# @package _global_
# A corridor whose reward is rarer than that of minigrid_quick.
defaults:
  - override /domain: minigrid
domain:
  id: MiniGrid-KeyCorridorS4R3-v0
steps: 3_000_000

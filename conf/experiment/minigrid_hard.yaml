# @package _global_
# The MiniGrid preset with SOAP. It finds a rare reward sooner than minigrid_quick does.
defaults:
  - override /domain: minigrid
domain:
  id: MiniGrid-KeyCorridorS4R3-v0
steps: 1_500_000
learner:
  optimiser: soap

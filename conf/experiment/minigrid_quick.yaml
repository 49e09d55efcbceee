# @package _global_
# KeyCorridorS3R3 in a fraction of the preset's time. Where rewards are rarer, use minigrid_hard.
defaults:
  - override /domain: minigrid
domain:
  id: MiniGrid-KeyCorridorS3R3-v0
temperature: {start: 0.6, end: 0.0}
gamma: 0.98
steps: 450_000
network:
  hidden: [64, 64]
  gap_scale: 6.0
learner:
  optimiser: soap
  window: 8
  learning_rate: 0.004
  target_update: 0.3
  successes: 0.5
  uncorrected: {start: 0.3, end: 0.0}
discovery:
  gamma: 0.9
buffer:
  capacity: 30_000

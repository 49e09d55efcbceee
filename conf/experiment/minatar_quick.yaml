# @package _global_
# MinAtar in a fifth of the preset's steps. It was tuned on Breakout alone.
defaults:
  - override /domain: minatar
temperature: {start: 0.3, end: 0.0}
gamma: 0.98
epsilon_fraction: 0.05
steps: 380_000
network:
  hidden: [64, 64]
  gap_scale: 3.0
learner:
  optimiser: soap
  replay_ratio: 4.0
  learning_rate: 0.005
  target_update: 0.3
  uncorrected: {start: 0.9, end: 0.0, fraction: 1.0}
buffer:
  capacity: 30_000

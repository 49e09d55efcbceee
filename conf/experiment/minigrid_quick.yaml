# @package _global_
# KeyCorridorS3R3 with settings tuned for it alone.
defaults:
  - override /domain: minigrid
domain:
  id: MiniGrid-KeyCorridorS3R3-v0
  read_text: false
options: actions
scouts: 0.0
epsilon: 0.06
epsilon_fraction: 0.0
num_envs: 128
temperature: {start: 0.6, end: 0.0}
steps: 450_000
network:
  hidden: [64, 64]
  waves: 0
  gap_scale: 6.0
learner:
  replay_ratio: 2.0
  learning_rate: 0.004
  target_update: 0.3
  successes: 0.5
  uncorrected: {start: 0.3, end: 0.0, fraction: 1.0}
discovery:
  gamma: 0.9
buffer:
  capacity: 30_000

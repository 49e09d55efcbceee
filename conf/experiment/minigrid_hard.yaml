# @package _global_
# KeyCorridorS4R3, whose reward is rare, with settings tuned for MiniGrid.
defaults:
  - override /domain: minigrid
domain:
  id: MiniGrid-KeyCorridorS4R3-v0
  read_text: false
options: actions
scouts: 0.0
temperature: {start: 0.3, end: 0.0}
gamma: 0.97
epsilon: 0.06
epsilon_fraction: 0.0
steps: 1_500_000
num_envs: 128
network:
  waves: 0
  gap_scale: 2.0
learner:
  window: 16
  replay_ratio: 2.0
  learning_rate: 0.0015
  target_update: 0.2
  successes: 0.25
  uncorrected: 0.0
discovery:
  gamma: 0.95
buffer:
  capacity: 200_000

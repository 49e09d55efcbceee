# @package _global_
# Pinball without landmarks, in seconds. For a long board, use pinball_quick_long.
defaults:
  - override /domain: pinball
agent: pinball
options: repeat
behaviour: excursions
temperature: {start: 0.5, end: 0.0}
gamma: 0.995
epsilon: 0.05
epsilon_fraction: 0.05
epsilon_opt: 0.0
max_segment: null
steps: 300_000
num_envs: 128
network:
  hidden: [64, 64]
  frequency: 1.5
  gap_scale: 8.0
learner:
  optimiser: soap
  replay_ratio: 2.0
  learning_rate: 0.005
  target_update: 0.5
  balance: 0.0
  successes: 0.5
  uncorrected: {start: 0.9, end: 0.0}
buffer:
  capacity: 25_000

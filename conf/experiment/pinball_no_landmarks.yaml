# @package _global_
# Pinball with its five moves and no landmarks, from the board's own start.
defaults:
  - override /domain: pinball
options: actions
behaviour: excursions
epsilon: 0.1
epsilon_opt: 0.0
max_segment: null
temperature: {start: 0.4, end: 0.0}
num_envs: 256
network:
  gap_scale: 2.0
learner:
  balance: 0.5
  successes: 0.25
  uncorrected: {start: 0.8, end: 0.0}
discovery:
  gamma: 0.99

# @package _global_
# Pinball with its five moves and no landmarks, from the board's own start.
defaults:
  - override /domain: pinball
options: actions
behaviour: excursions
epsilon: 0.1
epsilon_opt: 0.0
max_segment: null
num_envs: 256
network:
  gap_scale: 2.0
learner:
  balance: 0.5
  successes: 0.25
discovery:
  gamma: 0.99

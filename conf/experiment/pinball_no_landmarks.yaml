# @package _global_
# Pinball with its five moves and no landmarks, from the board's own start. An excursion repeats a
# move. Where the path has over a hundred steps, add gamma=0.99 and a longer domain.time_limit.
defaults:
  - override /domain: pinball
agent: pinball
options: repeat
behaviour: excursions
gamma: 0.98
epsilon: 0.1
epsilon_fraction: 0.4
epsilon_opt: 0.0
max_segment: null
num_envs: 256
learner:
  learning_rate: 0.003
  balance: 0.5
  successes: 0.25
  uncorrected: {start: 0.6, end: 0.0, fraction: 0.7}
discovery:
  gamma: 0.99
buffer:
  capacity: 1_000_000

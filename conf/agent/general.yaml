# @package _global_
# One set of learning settings for any task. docs/agent.md explains each part. Some others follow from
# steps (config/implied.py), and from the task's spaces (assembly/fitting.py).
options: repeat
behaviour: excursions
discover: novelty
scouts: 0.25
epsilon: 0.03
epsilon_fraction: 0.005
epsilon_opt: 0.0
temperature: {start: 0.3, end: 0.0, fraction: 0.7}
network:
  waves: 64
  learn_frequencies: true
  gap_scale: 5.0
learner:
  optimiser: soap
  learning_rate: 0.003
  target_update: 1.0
  averaging: 0.03
  recency: 0.67
  successes: 0.3
  uncorrected: {start: 0.85, end: 0.0, fraction: 0.7}
discovery:
  gamma: 0.9

# @package _global_
# One set of learning settings for any task. docs/agent.md explains each part, and
# qbeta_torch/config/auto.py has the rule behind each `auto`.
agent: general
options: repeat
zeta: null  # a number selects the paper's rule in place of excursions
discover: auto
scouts: 0.25
epsilon: 0.03
epsilon_fraction: auto
epsilon_opt: auto
temperature: auto
num_envs: auto
network:
  hidden: auto
  waves: auto
  frequency: auto
  learn_frequencies: auto
  gap_scale: auto
learner:
  batch_size: auto
  warmup: auto
  replay_ratio: auto
  optimiser: soap
  learning_rate: auto
  target_update: auto
  averaging: 0.03
  window: auto
  recency: auto
  cap_values: auto
  successes: auto
  uncorrected: auto
discovery:
  gamma: 0.9
buffer:
  capacity: auto

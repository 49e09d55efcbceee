# @package _global_
# The paper's algorithm, with every aid off. It keeps the rest of what is tuned for the domain.
discover: null
scouts: 0.0
all_options: false
temperature: 0.0
memory: false
network:
  waves: 0
  gap_scale: 1.0
learner:
  optimiser: adam
  cap_values: false
  balance: 0.0
  recency: 0.0
  successes: 0.0
  uncorrected: 0.0

# @package _global_
# Twenty-five rooms in seconds, with settings tuned for them alone.
defaults:
  - override /domain: rooms
domain:
  layout: twenty_five
options: actions
scouts: 0.0
epsilon: 0.1
epsilon_fraction: 0.3
temperature: {start: 0.3, end: 0.0, fraction: 0.7}
gamma: 0.98
steps: 400_000
num_envs: 128
network:
  hidden: [64, 64]
  frequency: 3.0
  learn_frequencies: false
  gap_scale: 6.0
learner:
  learning_rate: 0.007
  target_update: 0.3
  window: 16
  replay_ratio: 2.0
  balance: 0.7
  successes: 0.4
  uncorrected: {start: 0.7, end: 0.0, fraction: 1.0}
discovery:
  gamma: 0.9
buffer:
  capacity: 200_000

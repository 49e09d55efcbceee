# @package _global_
# LunarLander in half the steps that the defaults of domain=gym take.
defaults:
  - override /domain: gym
domain:
  id: LunarLander-v3
temperature: {start: 0.3, end: 0.0}
epsilon: 0.003
epsilon_fraction: 0.05
epsilon_opt: 0.0
steps: 140_000
network:
  gap_scale: 3.0
learner:
  optimiser: soap
  replay_ratio: 10.0
  learning_rate: 0.003
  target_update: 0.08
  uncorrected: {start: 0.9, end: 0.0}
buffer:
  capacity: 30_000

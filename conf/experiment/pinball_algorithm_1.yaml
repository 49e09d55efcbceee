# @package _global_
# The paper's update with every extension off, at the sizes that the speed benchmark compares.
defaults:
  - override /domain: pinball
all_options: false
steps: 300_000
num_envs: 64
network:
  waves: 0
  gap_scale: 1.0
learner:
  replay_ratio: 2.0
  balance: 0.0

# @package _global_
# Tuned for the seconds to a path of 100 steps, and not for the final path.
defaults:
  - override /domain: pinball
beta: 0.6
steps: 300_000
num_envs: 256
network:
  hidden: [64, 64]
learner:
  batch_size: 256
  window: 16
  learning_rate: 0.006
  target_update: 0.6
  balance: 0.0

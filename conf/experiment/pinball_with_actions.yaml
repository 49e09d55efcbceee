# @package _global_
# Primitive actions beside the landmarks, chosen afresh at every step.
defaults:
  - override /domain: pinball
options: landmarks_and_actions
zeta: 1.0
epsilon: 0.1
steps: 4_999_680
learner:
  window: 16
  learning_rate: 0.002
  target_update: 0.5
  balance: 0.0
buffer:
  capacity: 1_000_000

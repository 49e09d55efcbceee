# @package _global_
# A short run with automatic landmarks. Add domain.board.
defaults:
  - override /domain: pinball
beta: 0.5
steps: 499_968
num_envs: 128
learner:
  replay_ratio: 4.0

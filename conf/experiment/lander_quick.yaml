# @package _global_
# LunarLander in half the default steps.
defaults:
  - override /domain: gym
domain:
  id: LunarLander-v3
steps: 140_000

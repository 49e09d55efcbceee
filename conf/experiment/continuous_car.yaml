# @package _global_
# Continuous actions through three options of examples/, so it runs in a checkout.
defaults:
  - override /domain: gym
domain:
  id: MountainCarContinuous-v0
options:
  - _target_: examples.small_envs.pumps
steps: 150_000

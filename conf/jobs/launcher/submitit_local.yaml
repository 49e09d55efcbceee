# @package _global_
hydra:
  launcher:
    timeout_min: 10080

# @package _global_
hydra:
  launcher:
    timeout_min: 10080
  sweeper:
    max_batch_size: ${workers}  # or else every job would start at once

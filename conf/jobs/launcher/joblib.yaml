# @package _global_
hydra:
  launcher:
    n_jobs: ${workers}
    batch_size: 1

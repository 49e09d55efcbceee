# @package _global_
hydra:
  launcher:
    n_jobs: ${workers:${threads}}  # as many as fit on this machine at once
    batch_size: 1

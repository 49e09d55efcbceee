# What Hydra sees of a sweep or a study: numbered jobs, and what each needs.
job: 0
threads: 1
workers: 1  # the jobs that fit on this machine at once

hydra:
  output_subdir: null
  job:
    name: qbeta

defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

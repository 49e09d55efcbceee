# What a launcher sees of a sweep's or a study's job: its number.
job: 0

hydra:
  output_subdir: null
  job:
    name: qbeta

defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

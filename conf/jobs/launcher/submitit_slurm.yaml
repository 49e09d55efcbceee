# @package _global_
hydra:
  launcher:
    cpus_per_task: ${threads}
    mem_gb: 4
    timeout_min: 240
    max_num_timeout: 20  # a job that runs out of time saves, is requeued and resumes
    setup:
      - export OMP_NUM_THREADS=${threads}

# @package _global_
hydra:
  sweeper:
    direction: maximize  # a job's result is its final evaluation return
    max_failure_rate: 1.0  # one failed trial does not end a search

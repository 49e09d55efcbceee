# @package _global_
hydra:
  sweeper:
    direction: maximize  # a job's result is its final evaluation return

# @package _global_
# Tuned for domain=cliffwalk, where it is the default.
agent: cliffwalk
options: to_edge
zeta: 0.0
epsilon: 0.1
epsilon_fraction: 0.7
epsilon_opt: 0.3
num_envs: 128
network:
  hidden: [64, 64]
learner:
  replay_ratio: 2.0
  learning_rate: 0.003
  target_update: 0.5
  cap_values: true

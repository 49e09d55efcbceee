# @package _global_
# Tuned for domain=chain, where it is the default.
agent: chain
target_policy: uniform
beta: 0.5
zeta: 0.1
epsilon: 0.0
epsilon_opt: 0.0
num_envs: 64
network:
  hidden: [64, 64]
learner:
  replay_ratio: 2.0
  learning_rate: 0.003

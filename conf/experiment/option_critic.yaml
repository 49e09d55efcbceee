# @package _global_
# Option-critic (Bacon et al., 2017) in Four Rooms. docs/options.md lists where it departs from them.
defaults:
  - override /domain: rooms
domain:
  observe_as: null  # one-hot states, which is near to a table
agent: paper
options: [{learned: 4}]
beta: learned
zeta: learned
epsilon_start: 0.05
epsilon_opt: 0.0
steps: 200_000
num_envs: 64
network:
  hidden: [64]
learner:
  learning_rate: 0.005
  target_update: 0.5
  cap_values: true  # without it, the values of some seeds diverge
buffer:
  capacity: 20_000

# @package _global_
# With behaviour=paper, every action is repeated, so training seldom visits the greedy path and
# nothing corrects its values. Balanced replay and a quick target network then let them run away.
domain:
  name: gym
behaviour: excursions
epsilon_fraction: 0.1
learner:
  replay_ratio: 12.0
  learning_rate: 0.002
  target_update: 0.1
buffer:
  capacity: 100_000
agent: general

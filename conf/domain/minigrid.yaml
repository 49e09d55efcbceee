# @package _global_
domain:
  name: minigrid
  id: MiniGrid-DoorKey-8x8-v0
  engine: auto
options: actions
behaviour: excursions
discover: novelty
memory: true
temperature: {start: 0.3, end: 0.0}
gamma: 0.97
epsilon: 0.06
epsilon_fraction: 0.0
epsilon_opt: 0.0
steps: 2_000_000
num_envs: 128
network:
  gap_scale: 2.0
learner:
  batch_size: 512
  window: 16
  replay_ratio: 2.0
  learning_rate: 0.0015
  successes: 0.25
buffer:
  capacity: 200_000
checkpoint_every: 1_000_000
agent: general

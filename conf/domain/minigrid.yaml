# @package _global_
domain:
  name: minigrid
  id: MiniGrid-DoorKey-8x8-v0
  engine: auto
agent: general
memory: true  # the agent sees only what lies ahead of it
gamma: 0.98
steps: 2_000_000
checkpoint_every: 1_000_000

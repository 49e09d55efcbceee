# @package _global_
domain:
  name: atari
  id: ALE/Pong-v5
  engine: auto
agent: general
steps: 10_000_000
evaluation:
  episodes: 4
  final_episodes: 16
checkpoint_every: 1_000_000

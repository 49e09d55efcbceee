# @package _global_
domain:
  name: cartpole
  id: CartPole-v1
zeta: 0.5
steps: 200_000
num_envs: 64

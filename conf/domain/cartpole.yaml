# @package _global_
domain:
  name: cartpole
  id: CartPole-v1
agent: cartpole

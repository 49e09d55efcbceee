# @package _global_
domain:
  name: acrobot
  id: Acrobot-v1
steps: 499_968
agent: acrobot

# @package _global_
domain:
  name: acrobot
  id: Acrobot-v1

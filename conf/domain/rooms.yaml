# @package _global_
domain:
  name: rooms
  layout: four
agent: general

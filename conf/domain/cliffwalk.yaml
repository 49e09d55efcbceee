# @package _global_
domain:
  name: cliffwalk
  layout: border
agent: cliffwalk

# @package _global_
# Twenty-five rooms, whose reward is rare.
defaults:
  - override /domain: rooms
domain:
  layout: twenty_five
steps: 400_000

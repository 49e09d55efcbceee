# @package _global_
# Automatic landmarks on a path of several hundred steps. Add domain.board.
defaults:
  - pinball_own_board
domain:
  time_limit: 1000
beta: 0.1
zeta: 0.05
gamma: 0.997

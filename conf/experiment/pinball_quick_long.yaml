# @package _global_
# pinball_quick for a long board, such as domain.board=examples/boards/maze.cfg.
defaults:
  - pinball_quick
domain:
  time_limit: 1000
steps: 350_000

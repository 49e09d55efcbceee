defaults:
  - override /domain: minigrid
steps: 1

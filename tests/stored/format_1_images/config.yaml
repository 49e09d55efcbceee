# The settings of this qbeta_torch run. To repeat it: qbeta train config=THIS_FILE
domain:
  name: gym
  board: null
  landmarks: null
  landmark_starts: null
  layout: null
  id: null
  kwargs: {}
  factory:
    _target_: helpers.TwoViews
  time_limit: 20
  processes: false
options: repeat
algorithm: qbeta
beta: 1.0
zeta: 0.2
extra_betas: []
all_options: true
target_policy: greedy
gamma: 0.99
epsilon: 0.05
epsilon_start: 1.0
epsilon_fraction: 0.3
epsilon_opt: 0.01
max_segment: null
steps: 320
seed: 0
num_envs: 8
threads: 1
device: cpu
network:
  hidden:
  - 4
  body: null
  waves: 0
  frequency: 1.0
  gap_scale: 1.0
learner:
  batch_size: 32
  window: 8
  replay_ratio: 1.0
  learning_rate: 0.002
  target_update: 0.5
  cap_values: false
  balance: 1.0
  warmup: 64
buffer:
  capacity: 200
evaluation:
  every: 1000000000
  episodes: 16
  final_episodes: 4
checkpoint_every: 200000
progress: false

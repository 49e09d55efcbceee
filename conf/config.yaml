# The defaults of every key. The domain's file beats them, the agent's beats that, and an override beats all.
# docs/settings.md explains each key. `auto` is worked out by qbeta_torch/config/auto.py.
defaults:
  - _self_
  - domain: pinball

domain:
  name: null
  board: null
  landmarks: null
  landmark_starts: null
  layout: null
  id: null
  kwargs: {}
  factory: null
  time_limit: null
  processes: false
  overlap: auto
  goal: null
  wrappers: []
  training_wrappers: []
  observe_as: default  # auto, but null with a network of your own
  channel_axis: null
  read_text: auto
  action_levels: auto
  engine: gymnasium
agent: auto
options: repeat

algorithm: qbeta
beta: 1.0
zeta: 0.2
deliberation_cost: 0.0
behaviour: auto
discover: null
guide: null
demos: null
hindsight: auto
scouts: 0.0
extra_betas: []
all_options: auto
target_policy: greedy
temperature: 0.0
memory: false
history: false
gamma: 0.99

epsilon: 0.05
epsilon_start: 1.0
epsilon_fraction: 0.3
epsilon_opt: 0.01
max_segment: null

steps: 300_000
seed: 0
num_envs: 32
threads: 1
device: auto

network:
  hidden: [128, 128]
  body: null
  waves: 0
  frequency: 1.0
  learn_frequencies: false
  gap_scale: 1.0
learner:
  batch_size: 256
  window: 8
  replay_ratio: 4.0
  learning_rate: 0.001
  optimiser: adam
  target_update: 0.2
  averaging: 1.0
  cap_values: false
  balance: 0.0
  recency: 0.0
  warmup: 1000
  successes: 0.0
  uncorrected: 0.0
  compiled: true
  trace: null
discovery:
  gamma: 0.95
  eigenfunctions: 4
buffer:
  capacity: 300_000
evaluation:
  every: null
  episodes: 16
  final_episodes: 100

checkpoint_every: 200_000
keep_replay: true
init: null
stop_at: null
run_dir: null
resume: false
trust: false
progress: true

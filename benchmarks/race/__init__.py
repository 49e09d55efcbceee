"""A race against PPO and DQN. `python -m benchmarks.race --help` says how to run it."""

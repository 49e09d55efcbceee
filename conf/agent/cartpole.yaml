# @package _global_
# Tuned for domain=cartpole, where it is the default.
agent: cartpole
options: repeat

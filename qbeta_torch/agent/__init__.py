"""The Q network, and acting with it."""

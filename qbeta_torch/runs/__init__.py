"""Training runs: the loop, evaluation, checkpoints and logging."""

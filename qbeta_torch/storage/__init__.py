"""Run folders, checkpoints, and the rules for resuming."""

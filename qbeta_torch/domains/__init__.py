"""Environments, batched and single, and the readers of their files."""

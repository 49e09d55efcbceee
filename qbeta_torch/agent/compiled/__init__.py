"""Faster forms, for the CPU, of the network that is written plainly one folder up."""

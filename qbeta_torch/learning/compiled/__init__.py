"""Faster forms, for the CPU, of code that is written plainly on tensors one folder up."""

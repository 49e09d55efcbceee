"""Traces, targets, updates, and the loop that acts and learns in turn."""

"""Collector, buffer, targets, learner and agent. Knows no domain, config or file."""

"""The paper's experiments, and verdicts on its claims."""

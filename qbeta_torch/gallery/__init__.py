"""What `qbeta options` shows of a run's options."""

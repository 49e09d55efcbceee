"""One run: starting, logging, evaluating, saving and stopping."""

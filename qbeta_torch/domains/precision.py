"""Notices observations whose differences 32 bits cannot hold."""

import logging

import numpy as np

log = logging.getLogger(__name__)

BATCHES = 200  # that are watched, from the first
FEWEST_VALUES = 32  # of float32 that a number's range should span
ROUNDING = 1e-13  # relative differences below this are float64's own


class PrecisionWatch:
    """Warns once, if a number varies only in its last digits, as a date in seconds does."""

    def __init__(self, name: str) -> None:
        self._name, self._batches = name, 0
        self._low, self._high = np.array(np.inf), np.array(-np.inf)

    def watch(self, batch: np.ndarray) -> None:
        self._batches += 1
        if self._batches > BATCHES or not len(batch):
            return
        self._low = np.minimum(self._low, batch.min(0))
        self._high = np.maximum(self._high, batch.max(0))
        if self._batches == BATCHES:
            span, size = self._high - self._low, np.abs(self._high)
            lost = (span > ROUNDING * size) & (span < FEWEST_VALUES * 2.0**-23 * size)
            for index in np.flatnonzero(lost)[:1]:
                log.warning(
                    f"Number {index} of {self._name} varies by only {span.flat[index]:.3g} around "
                    f"{size.flat[index]:.6g}. The network has float32 precision, and cannot see "
                    "that. If it matters, subtract the offset in the environment."
                )

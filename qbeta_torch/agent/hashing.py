"""One number for each observation, to count visits by."""

from collections.abc import Sequence

import numpy as np

from qbeta_torch.compiling import jit

EPISODE_BUCKETS = 8192  # in each copy's table of what its current episode has seen


def hash_rows(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return [N] numbers from 0 to 2³¹ − 1 for [N, …] arrays, by their exact contents."""
    hashes = np.zeros(len(arrays[0]), np.uint64)
    for array in arrays:
        rows = np.ascontiguousarray(array if array.ndim == 2 else array.reshape(len(array), -1))
        _mix(hashes, rows.view(np.uint32) if rows.dtype == np.float32 else rows)
    return _top_bits(hashes)


@jit()
def _top_bits(hashes: np.ndarray) -> np.ndarray:
    bits = np.empty(len(hashes), np.int64)
    for row, number in enumerate(hashes):
        bits[row] = number >> np.uint64(33)
    return bits


@jit()
def _mix(hashes: np.ndarray, rows: np.ndarray) -> None:
    odd = np.uint64(0x9E3779B97F4A7C15)
    for column in range(rows.shape[1]):  # within a row, each product would wait for the last
        for row in range(len(rows)):
            hashes[row] = (hashes[row] + np.uint64(rows[row, column]) + np.uint64(1)) * odd
    for row, total in enumerate(hashes):
        hashes[row] = (total ^ (total >> np.uint64(29))) * odd

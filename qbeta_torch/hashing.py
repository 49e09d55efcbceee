"""One number for each row of arrays, to count by."""

from collections.abc import Sequence
from functools import cache

import numpy as np

ODD = 0x9E3779B97F4A7C15  # wrapping products with a large odd number scatter neighbouring rows


def hash_rows(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return [N] numbers from 0 to 2⁶³ − 1 for [N, …] arrays, by their exact contents."""
    hashes = np.zeros(len(arrays[0]), np.uint64)
    for array in arrays:
        rows = np.ascontiguousarray(array).reshape(len(array), -1)
        rows = rows.view(np.uint32) if rows.dtype == np.float32 else rows
        hashes += np.einsum("ij,j", rows.astype(np.uint64), _multipliers(rows.shape[1]))
        hashes = (hashes ^ (hashes >> np.uint64(29))) * np.uint64(ODD)
    return (hashes >> np.uint64(1)).view(np.int64)


def bucket_of(hashes: np.ndarray, buckets: int) -> np.ndarray:
    """Return places in a table. A product's upper bits are the well mixed ones."""
    return (hashes >> 32) % buckets


@cache
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)

"""Prefers training windows that begin in rarely visited state-option pairs."""

from typing import Any

import numpy as np

from qbeta_torch.compiling import jit

CANDIDATES = 16  # drawn for each window that is kept
CELL_WIDTH = 0.25  # in standard deviations
BUCKETS = 2**18


class Balancer:
    """Counts pairs in a hashed grid, and weighs each by its count to the power −`strength`.

    Long options keep to a few well-worn tracks, and a policy that switches often runs between
    them. The weight depends on nothing after a window's first state and option, so what follows
    is still a fair sample and no fixed point moves.
    """

    def __init__(self, strength: float) -> None:
        self._strength = strength
        self._counts = np.zeros(BUCKETS, np.int64)
        self._deviation_sums: list[np.ndarray] = []
        self._draws = 0

    def choose(
        self, parts: list[np.ndarray], options: np.ndarray, keep: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the indices of `keep` candidates, given their flat observations and options."""
        buckets = _count(np.column_stack([options, *self._cells(parts)]), self._counts)
        # The smallest exponential draws, each over its weight, are a weighted sample.
        waits = rng.exponential(size=len(buckets)) * self._counts[buckets] ** self._strength
        return np.argsort(waits)[:keep]

    def _cells(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        self._draws += 1
        sums = self._deviation_sums or [np.zeros(part.shape[1]) for part in parts]
        self._deviation_sums = [old + _deviations(p) for old, p in zip(sums, parts, strict=True)]
        return [
            part.astype(np.int64) if part.dtype.kind in "iu" else _on_grid(part, total, self._draws)
            for part, total in zip(parts, self._deviation_sums, strict=True)
        ]

    def state_dict(self) -> dict[str, Any]:
        used = np.flatnonzero(self._counts)
        return {
            "used": used,
            "counts": self._counts[used],
            "deviation_sums": self._deviation_sums,
            "draws": self._draws,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._counts[state["used"]] = state["counts"]
        self._deviation_sums, self._draws = state["deviation_sums"], state["draws"]


@jit()
def _deviations(values: np.ndarray) -> np.ndarray:
    """`values.std(0)`, which NumPy is slow at for rows this short."""
    means, squares = np.zeros(values.shape[1]), np.zeros(values.shape[1])
    for row, column in np.ndindex(values.shape):
        means[column] += values[row, column]
    for column in range(len(means)):
        means[column] /= len(values)
    for row, column in np.ndindex(values.shape):
        squares[column] += (values[row, column] - means[column]) ** 2
    for column in range(len(means)):
        squares[column] = np.sqrt(squares[column] / len(values))
    return squares


@jit()
def _on_grid(values: np.ndarray, deviation_sums: np.ndarray, draws: int) -> np.ndarray:
    cells = np.empty(values.shape, np.int64)
    for column, total in enumerate(deviation_sums):
        width = CELL_WIDTH * total / draws if total > 0 else 1.0
        for row in range(len(values)):
            cells[row, column] = min(max(np.floor(values[row, column] / width), -1e18), 1e18)
    return cells


@jit()
def _count(cells: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Add one to each row's bucket, and return the buckets."""
    buckets = np.empty(len(cells), np.int64)
    for row in range(len(cells)):
        total, base = np.uint64(0), np.uint64(1)
        for cell in cells[row]:
            # Wrapping arithmetic with a large odd base scatters neighbouring cells.
            base *= np.uint64(0x9E3779B97F4A7C15)
            total += np.uint64(cell) * base
        buckets[row] = np.int64(total >> np.uint64(32)) % BUCKETS
        counts[buckets[row]] += 1
    return buckets

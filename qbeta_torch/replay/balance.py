"""Prefers training windows that begin in rarely visited state-option pairs."""

from typing import Any

import numpy as np

from qbeta_torch.hashing import bucket_of, hash_rows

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
        buckets = bucket_of(hash_rows([np.column_stack([options, *self._cells(parts)])]), BUCKETS)
        np.add.at(self._counts, buckets, 1)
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


def _deviations(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values.T, float).std(1)  # NumPy is slow across short rows


def _on_grid(values: np.ndarray, deviation_sums: np.ndarray, draws: int) -> np.ndarray:
    widths = np.where(deviation_sums > 0, CELL_WIDTH * deviation_sums / draws, 1.0)
    return np.floor(values / widths).clip(-1e18, 1e18).astype(np.int64)

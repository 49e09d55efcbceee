"""How often each code has been seen in each place of a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.domains.parts import Part


class CodeCounts:
    """Where layouts are drawn at random, nearly every view is new, and its count says little.

    A view with a code in a place where that code is seldom seen is new in a way that matters. This
    is the novelty of width-based search (Lipovetzky and Geffner, 2012), with counts for its flags.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self._grids = {i: part for i, part in enumerate(parts) if part.kind == "codes"}
        sizes = [
            size for grid in self._grids.values() for size in np.resize(grid.sizes, grid.shape)
        ]
        self._offsets = np.cumsum([0, *sizes])[:-1]
        self._counts = np.zeros(sum(sizes), np.int64)

    def add(self, parts: Sequence[np.ndarray], rows: np.ndarray) -> None:
        np.add.at(self._counts, self._entries(parts)[rows].ravel(), 1)

    def rarest(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the count of the rarest code in each of [N, …] observations."""
        return np.asarray(self._counts[self._entries(parts)].min(1).clip(1))

    def _entries(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.asarray(np.hstack([parts[index] for index in self._grids]) + self._offsets)

    def state_dict(self) -> dict[str, Any]:
        return {"counts": self._counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._counts[:] = state["counts"]

"""Divides the observation space into cells, so that visits can be counted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.domains.parts import Part
from qbeta_torch.hashing import hash_rows

GRID_CELLS, MAX_CELLS_PER_AXIS = 2**18, 64
THUMBNAIL_SIDE, SHADES = 10, 8  # large pictures are shrunk, as in Go-Explore (Ecoffet et al., 2021)


class Cells:
    """Codes, categories and small planes are their own cells. Real numbers fall on a grid.

    The grid spans the range seen so far. Its widths are powers of two, so they seldom change.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self._real = [i for i, part in enumerate(parts) if part.dtype == np.float32]
        self._whole = {i: part.shaded for i, part in enumerate(parts) if i not in self._real}
        axes = sum(_shrunk(np.zeros((1, *parts[i].shape))).shape[1] for i in self._real)
        self._cells_per_axis = np.clip(GRID_CELLS ** (1 / max(axes, 1)), 2, MAX_CELLS_PER_AXIS)
        self._range = np.full((2, axes), np.nan)
        self._widths = np.ones(axes)

    def __call__(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return a number for the cell of each of [N, …] observations."""
        cells = [
            _shrunk(parts[i]) // (256 // SHADES) if shaded and _is_large(parts[i]) else parts[i]
            for i, shaded in self._whole.items()
        ]
        if self._real:
            on_the_grid = np.floor(self._numbers(parts) / self._widths)
            cells.append(on_the_grid.clip(-1e18, 1e18).astype(np.int64))
        return hash_rows(cells)

    def fit(self, parts: Sequence[np.ndarray]) -> bool:
        """Widen the grid's range to hold these observations. Return whether the cells changed."""
        if not self._real:
            return False
        numbers, (low, high) = self._numbers(parts), self._range
        if ((numbers >= low) & (numbers <= high)).all():
            return False
        low[:], high[:] = np.fmin(low, numbers.min(0)), np.fmax(high, numbers.max(0))
        spans = np.where(high > low, high - low, self._cells_per_axis)
        before, self._widths = self._widths, 2 ** np.ceil(np.log2(spans / self._cells_per_axis))
        return bool((before != self._widths).any())

    def _numbers(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack([_shrunk(parts[index]) for index in self._real])

    def state_dict(self) -> dict[str, Any]:
        return {"range": self._range, "widths": self._widths}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._range[:], self._widths[:] = state["range"], state["widths"]


def _is_large(part: np.ndarray) -> bool:
    return part.ndim == 4 and min(part.shape[2:]) >= 3 * THUMBNAIL_SIDE


def _shrunk(part: np.ndarray) -> np.ndarray:
    for axis in (2, 3) if _is_large(part) else ():
        edges = np.linspace(0, part.shape[axis], THUMBNAIL_SIDE + 1).astype(int)
        sums = np.add.reduceat(part, edges[:-1], axis, dtype=np.float32)
        part = (sums / np.diff(edges).reshape(-1, *[1] * (3 - axis))).astype(part.dtype)
    return part.reshape(len(part), -1)

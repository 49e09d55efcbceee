"""Divides the observation space into cells, so that visits can be counted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.domains.parts import Part
from qbeta_torch.hashing import hash_rows

THUMBNAIL_SIDE, SHADES = 10, 8  # large pictures are shrunk, as in Go-Explore (Ecoffet et al., 2021)
MAX_DISTINCT = 0.5  # the share of a sample of states that may lie in cells of their own
COARSENINGS = 2 ** np.arange(0, 12, 0.5)
TOLERANCE = 1.5  # the factor by which a width must be off before the cells change
MANY_VALUES = 16


class Cells:
    """Codes, categories and small planes are their own cells, and real numbers fall on a grid.

    `fit` measures the grid in steps, so units do not matter: a cell takes about as many steps to
    cross along each axis. It also leaves out the columns that say nothing of where the agent is.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = {i: part for i, part in enumerate(parts) if part.kind != "text"}
        blank: list[Any] = [np.zeros((1, *part.shape), part.dtype) for part in parts]
        self._widths = [np.zeros(columns.shape[1]) for columns in self._columns(blank)]
        self._origins = [np.zeros_like(widths) for widths in self._widths]

    def __call__(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return a number for the cell of each of [N, …] observations."""
        grids = zip(self._columns(parts), self._origins, self._widths, strict=True)
        return hash_rows([_place(*grid) for grid in grids] or [np.zeros(len(parts[0]), np.uint8)])

    def fit(self, before: Sequence[np.ndarray], after: Sequence[np.ndarray]) -> bool:
        """Fit the cells to the two ends of N steps. Return whether they changed."""
        if len(before[0]) < 2 or all(part.dtype == np.uint8 for part in self._parts.values()):
            return False
        starts, ends = self._columns(before), self._columns(after)
        sizes = [columns.shape[1] for columns in starts]
        real = np.repeat([columns.dtype == np.float32 for columns in starts], sizes)
        # A cell of a view that turns with the agent can look like noise, and is not.
        listed = np.repeat([p.kind in ("real", "category") for p in self._parts.values()], sizes)
        lows, highs = (np.concatenate([f(each, 0) for each in starts]) for f in (np.min, np.max))
        here, there, widths = np.hstack(starts), np.hstack(ends), np.zeros(len(real))

        def moves(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = here[:, columns].astype(float)
            return values, there[:, columns] - values

        ignored = np.zeros_like(listed)
        ignored[listed] = irrelevant(*moves(listed), real[listed])
        if (lows < highs)[~ignored].any():  # or else nothing would be left to count
            widths[ignored] = np.inf
        if (gridded := real & (widths == 0) & (lows < highs)).any():
            widths[gridded] = _grid_widths(*moves(gridded))
        old = np.concatenate(self._widths)
        if ((widths <= old * TOLERANCE) & (old <= widths * TOLERANCE)).all():
            return False
        edges = np.cumsum(sizes)[:-1]
        self._widths, self._origins = np.split(widths, edges), np.split(lows.astype(float), edges)
        return True

    def __str__(self) -> str:
        widths = np.concatenate([[], *self._widths])
        ignored = np.flatnonzero(np.isinf(widths))
        which = f" It ignores the numbers at {ignored.tolist()}." * bool(len(ignored))
        return f"Novelty counts visits by {len(widths) - len(ignored)} numbers.{which}"

    def _columns(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [_flat(parts[index], part) for index, part in self._parts.items()]

    def state_dict(self) -> dict[str, Any]:
        return {"widths": self._widths, "origins": self._origins}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._widths, self._origins = state["widths"], state["origins"]


def irrelevant(values: np.ndarray, changes: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Flag the columns of noise, clocks, and numbers that are drawn once for a whole episode."""
    moving = (changes != 0).mean(0)
    # The squared change between independent draws is twice their variance.
    square, twice = np.square(changes).mean(0), 2 * values.var(0)
    noise = (moving > 0.25) & (np.abs(square - twice) < (0.05 + 4 / len(values) ** 0.5) * twice)
    clock = changes.std(0) < 0.05 * np.abs(changes.mean(0))
    distinct = 1 + np.count_nonzero(np.diff(np.sort(values, 0), axis=0), 0)
    return np.asarray(noise | clock | (real & (moving == 0) & (distinct > MANY_VALUES)))


def _grid_widths(values: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The finest grid on which states recur, and whose cells are at least one move wide."""
    squares, moves = np.square(changes).sum(0), np.count_nonzero(changes, 0)
    one_move = np.where(moves, np.sqrt(squares / moves.clip(1)), np.ptp(values, axis=0))
    for coarsening in COARSENINGS:
        widths = np.maximum(coarsening * np.sqrt(squares / len(values)), one_move)
        cells = hash_rows([_place(values, values.min(0), widths)])
        if len(np.unique(cells)) <= MAX_DISTINCT * len(values):
            break
    return widths


def _place(columns: np.ndarray, origins: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A width of 0 keeps a column as it is, and an infinite one leaves it out."""
    if not widths.any():
        return columns
    if columns.dtype.kind != "f":
        return columns[:, widths == 0]
    gridded = np.rint((columns - origins) / np.where(widths, widths, 1))
    return np.where(widths, gridded, columns).astype(np.float32) + np.float32(0)  # −0 becomes 0


def _flat(array: np.ndarray, part: Part) -> np.ndarray:
    large = array.ndim == 4 and min(array.shape[2:]) >= 3 * THUMBNAIL_SIDE and part.shaded
    for axis in (2, 3) if large else ():
        edges = np.linspace(0, array.shape[axis], THUMBNAIL_SIDE + 1).astype(int)
        sums = np.add.reduceat(array, edges[:-1], axis, dtype=np.float32)
        array = (sums / np.diff(edges).reshape(-1, *[1] * (3 - axis))).astype(array.dtype)
    array = array.reshape(len(array), -1)
    return array // (256 // SHADES) if large and not part.floats else array

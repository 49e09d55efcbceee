"""Visit counts over cells of the observation space, in a table of fixed size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.agent.hashing import EPISODE_BUCKETS, hash_rows
from qbeta_torch.agent.states import States
from qbeta_torch.compiling import jit
from qbeta_torch.domains.parts import Part

BUCKETS = 2**20
GRID_CELLS, MAX_CELLS_PER_AXIS = 2**18, 64
THUMBNAIL_SIDE, SHADES = 10, 8  # large pictures are counted as in Go-Explore (Ecoffet et al., 2021)


class VisitCounts:
    """Codes and categories are their own cells. Real numbers fall on a grid over the range seen.

    The grid's widths are powers of two. When the range outgrows them, counting starts again.
    """

    def __init__(self, parts: Sequence[Part], copies: int) -> None:
        self._parts = parts
        self._counts = np.zeros(BUCKETS, np.int32)
        self._in_episode = np.zeros((copies, EPISODE_BUCKETS), bool)
        self._real = [i for i, part in enumerate(parts) if part.dtype == np.float32]
        axes = sum(self._coarse(np.zeros((1, *parts[i].shape))).shape[1] for i in self._real)
        self._cells_per_axis = np.clip(GRID_CELLS ** (1 / max(axes, 1)), 2, MAX_CELLS_PER_AXIS)
        self._range = np.full((2, axes), np.nan)
        self._widths = np.ones(axes)

    def arrive(self, states: States, copies: np.ndarray, fresh: np.ndarray) -> States:
        if self._real:
            self._fit_grid(self._numbers(states.parts))
        first = _visit(self._counts, self._in_episode, self._cells(states.parts), copies, fresh)
        return states._replace(first_visit=first)

    def counts(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return self._counts[self._cells(parts) % BUCKETS].clip(1)

    def coverage(self) -> int:
        return int(np.count_nonzero(self._counts))

    def _cells(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        whole = [parts[i] for i in range(len(self._parts)) if i not in self._real]
        cells = [
            self._coarse(part) // (256 // SHADES) if _is_large(part) else part for part in whole
        ]
        if self._real:
            cells.append(
                np.floor(self._numbers(parts) / self._widths).clip(-1e18, 1e18).astype(np.int64)
            )
        return hash_rows(cells)

    def _numbers(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack([self._coarse(parts[i]) for i in self._real])

    @staticmethod
    def _coarse(part: np.ndarray) -> np.ndarray:
        if _is_large(part):
            for axis in (2, 3):
                edges = np.linspace(0, part.shape[axis], THUMBNAIL_SIDE + 1).astype(int)
                sums = np.add.reduceat(part, edges[:-1], axis, dtype=np.float32)
                part = (sums / np.diff(edges).reshape(-1, *[1] * (3 - axis))).astype(part.dtype)
        return part.reshape(len(part), -1)

    def _fit_grid(self, numbers: np.ndarray) -> None:
        low, high = self._range
        if not ((numbers >= low) & (numbers <= high)).all():
            low[:], high[:] = np.fmin(low, numbers.min(0)), np.fmax(high, numbers.max(0))
            spans = np.where(high > low, high - low, self._cells_per_axis)
            widths = 2 ** np.ceil(np.log2(spans / self._cells_per_axis))
            if (widths != self._widths).any():
                self._widths[:], self._counts[:] = widths, 0

    def state_dict(self) -> dict[str, Any]:
        return {
            "counts": self._counts,
            "in_episode": self._in_episode,
            "range": self._range,
            "widths": self._widths,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, array in self.state_dict().items():
            array[:] = state[name]


def _is_large(part: np.ndarray) -> bool:
    return part.ndim == 4 and min(part.shape[2:]) >= 3 * THUMBNAIL_SIDE


@jit()
def _visit(
    counts: np.ndarray,
    in_episode: np.ndarray,
    cells: np.ndarray,
    copies: np.ndarray,
    fresh: np.ndarray,
) -> np.ndarray:
    first = np.empty(len(copies), np.bool_)
    for row, copy in enumerate(copies):
        if fresh[row]:
            in_episode[copy] = False
        first[row] = not in_episode[copy, cells[row] % EPISODE_BUCKETS]
        in_episode[copy, cells[row] % EPISODE_BUCKETS] = True
        counts[cells[row] % BUCKETS] += counts[cells[row] % BUCKETS] < 2**31 - 1
    return first

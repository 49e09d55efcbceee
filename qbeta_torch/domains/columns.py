"""Any action, nested or not, as one row of numbers."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.domains.spaces import follow, leaves
from qbeta_torch.errors import InputError

MAX_WHOLE_VALUES = 256  # an integer Box with more is an amount, which is rounded
LARGEST_BOUND = 1e30  # some environments write "unbounded" as the largest float


class Columns:
    """Each number of each leaf of an action space has a column."""

    def __init__(self, space: gym.Space[Any]) -> None:
        self.space, self.leaves = space, dict(leaves(space))
        ranges = [_ranges(leaf) for leaf in self.leaves.values()]
        if not sum(len(low) for low, *_ in ranges):
            raise InputError(f"The action space {space} is empty.")
        #: Each column's bounds, whether it holds whole numbers, and whether they are listed.
        self.low, self.high, self.whole, self.finite = map(np.hstack, zip(*ranges, strict=True))
        ends = np.cumsum([len(low) for low, *_ in ranges]).tolist()
        self._spans = dict(zip(self.leaves, map(slice, [0, *ends], ends), strict=False))

    @property
    def sizes(self) -> list[int]:
        """How many values each finite column has."""
        return [int(size) for size in (self.high - self.low + 1)[self.finite]]

    def require_bounds(self) -> None:
        if np.abs([self.low, self.high]).max() > LARGEST_BOUND:
            raise InputError(
                f"The action space {self.space} is unbounded. Give it the finite bounds that a "
                "good policy keeps to, or use options of your own."
            )

    def row(self, action: Any) -> np.ndarray | None:
        """Return one action's row, or None if it is not in the space."""
        try:
            row = np.concatenate([_numbers(follow(action, k), v) for k, v in self.leaves.items()])
        except (LookupError, TypeError, ValueError):
            return None
        fits = np.isfinite(row) & (row >= self.low) & (row <= self.high)
        return row if (fits & (~self.whole | (row == np.rint(row)))).all() else None

    def pieces(self, rows: Any) -> Iterator[Any]:
        """Yield each leaf's part of an array or tensor of rows, in the leaf's shape."""
        for path, leaf in self.leaves.items():
            yield rows[..., self._spans[path]].reshape((*rows.shape[:-1], *leaf.shape))

    def actions(self, rows: np.ndarray) -> Any:
        """Return one action, or a batch of them as in Gymnasium's vector API."""
        pieces = self.pieces(rows)
        return _nested(self.space, lambda leaf: next(pieces).astype(leaf.dtype)[()])

    def flags(self, masks: Any, size: int = 1) -> np.ndarray:
        """Join masks in the space's own structure, where None allows all, as [size, flags]."""
        found: list[np.ndarray] = []
        for path, span in self._spans.items():
            count = int((self.high - self.low + 1)[span][self.finite[span]].sum())
            mask: Any = follow(masks, path) if count else None
            axes: Any = mask if isinstance(mask, tuple) and np.ndim(mask[0]) else [mask]
            found += (
                [np.ones((size, count))]
                if mask is None
                else [np.reshape(axis, (size, -1)) for axis in axes]
            )
        return np.hstack(found).astype(bool)


def _ranges(leaf: Any) -> list[np.ndarray]:
    if isinstance(leaf, spaces.Discrete | spaces.MultiDiscrete):
        sizes = leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec
        low, high = leaf.start, leaf.start + (sizes - 1)
    elif isinstance(leaf, spaces.MultiBinary):
        low, high = np.zeros(leaf.shape), np.ones(leaf.shape)
    elif isinstance(leaf, spaces.Box):
        low, high = leaf.low, leaf.high
    else:
        raise InputError(
            f"The action space {leaf} is not supported. Wrap the environment so that it is "
            "Discrete, MultiDiscrete, MultiBinary or Box, or a Dict or Tuple of those."
        )
    low, high = (np.ravel(bound).astype(float) for bound in (low, high))
    whole = np.full(len(low), np.dtype(leaf.dtype).kind != "f")
    listed = (high - low < MAX_WHOLE_VALUES) | (not isinstance(leaf, spaces.Box))
    return [low, high, whole, (whole & listed) | (low == high)]


def _numbers(value: Any, leaf: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or array.size != math.prod(leaf.shape):
        raise ValueError
    # The bounds are rounded to the leaf's precision, so the action must be too.
    return (array.astype(leaf.dtype) if leaf.dtype.kind == "f" else array).astype(float).ravel()


def _nested(space: gym.Space[Any], of_leaf: Callable[[Any], Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _nested(inner, of_leaf) for key, inner in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_nested(inner, of_leaf) for inner in space)
    return of_leaf(space)

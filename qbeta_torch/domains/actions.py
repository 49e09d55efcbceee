"""Gymnasium's action spaces as plain arrays, and their masks."""

import itertools
import math
from functools import reduce
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.domains.columns import Columns
from qbeta_torch.domains.spaces import take
from qbeta_torch.errors import InputError, brief

MAX_ACTIONS = 4096
Masks = np.ndarray | None  # [N, actions] flags, where the environment gives them


class Actions:
    """A finite space that can be listed. Inside the package, an action is its index from 0.

    `FactoredActions` and `ExactActions` are the other kinds.
    """

    def __init__(self, space: gym.Space[Any]) -> None:
        self.space, self.columns = space, Columns(space)
        self.count = math.prod(self.columns.sizes)  # 0 for the other kinds
        if self.count > MAX_ACTIONS:
            raise InputError(f"{space} has {self.count:,} actions. The limit is {MAX_ACTIONS:,}.")
        bounds = zip(self.columns.low, self.columns.high + 1, strict=True)
        self.table = np.array(list(itertools.product(*itertools.starmap(np.arange, bounds))))
        self.exists = np.ones(self.count, bool)  # the mask that forbids nothing
        self._index = {tuple(row): index for index, row in enumerate(self.table.tolist())}

    @property
    def width(self) -> int:
        """The length of a mask."""
        return len(self.exists)

    @property
    def signature(self) -> Any:
        """Plain data, which is the same for spaces that the same weights fit."""
        return self.count

    def empty(self, size: int) -> np.ndarray:
        return np.zeros(size, np.int64)

    def stored(self, actions: np.ndarray) -> np.ndarray:
        """Return the actions as replay keeps them."""
        return actions.astype(np.int16)

    def to_env(self, actions: Any) -> Any:
        return self.columns.actions(self.table[actions])

    def from_env(self, action: Any) -> Any:
        """Convert one action, or return None if it is not in the space."""
        if isinstance(action, int | np.integer):  # the usual case, and a much quicker one
            return self._index.get((action,)) if () in self.columns.leaves else None
        row = self.columns.row(action)
        return None if row is None else self._index[tuple(row.tolist())]

    def from_batch(self, actions: Any, size: int, source: str = "actions") -> np.ndarray:
        """Convert a list of actions, or a batch as in Gymnasium's vector API."""
        try:
            given = list(actions)
            if () not in self.columns.leaves and not isinstance(actions, list):
                rows = [take(actions, row) for row in range(size)]
                fits = isinstance(actions, dict) or self.from_env(rows[0]) is not None
                given = rows if fits else given
        except (LookupError, TypeError):
            given = list(actions) if isinstance(actions, list | tuple) else []
        if len(given) != size:
            raise InputError(f"{source} is {brief(actions)}. Expected {size} actions.")
        converted = self.empty(size)
        for row, action in enumerate(given):
            if (found := self.from_env(action)) is None:
                raise InputError(
                    f"{source}[{row}] is {brief(action)}, which is not in {self.space}."
                )
            converted[row] = found
        return converted

    def mask(self, given: Any, source: str, joined: bool) -> np.ndarray:
        """Return one flag for each action, from that or from one flag for each value of each axis.

        The axes' flags come in a tuple or dict, or joined end to end. `joined` settles which form
        is meant where both have the same length.
        """
        flags, nested = self.flags(given, source)
        sizes = self.columns.sizes
        for_each_axis = len(sizes) > 1 or isinstance(self.space, spaces.MultiBinary)
        if (
            for_each_axis
            and len(flags) == sum(sizes)
            and (joined or nested or len(flags) != self.count)
        ):
            axes = np.split(flags, np.cumsum(sizes)[:-1])
            return np.ravel(reduce(np.logical_and.outer, axes))
        if len(flags) != self.count:
            other = f", or {sum(sizes)} for the values of its axes" * for_each_axis
            raise InputError(
                f"{source} has {len(flags)} flags. Expected one for each of the {self.count} "
                f"actions of {self.space}{other}."
            )
        return flags

    def flags(self, given: Any, source: str) -> tuple[np.ndarray, bool]:
        """Return a mask's flags end to end, and whether they came apart for each axis."""
        apart = isinstance(given, dict) or (
            isinstance(given, tuple | list) and any(not np.isscalar(each) for each in given)
        )
        if not apart or () in self.columns.leaves:
            return joined_flags(given), apart
        try:
            return self.columns.flags(given)[0], True
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{source} does not have the structure of {self.space}.") from None

    def by_axis(self, mask: np.ndarray) -> np.ndarray:
        """Return a mask as one flag for each value of each axis in turn."""
        if not self.count:
            return mask[self.exists] if self.finite is self else self.finite.by_axis(mask)
        flags = mask.reshape(self.columns.sizes)
        return np.hstack(
            [np.moveaxis(flags, i, 0).reshape(n, -1).any(1) for i, n in enumerate(flags.shape)]
        )

    def uniform(self, size: int, masks: Masks, rng: np.random.Generator) -> np.ndarray:
        """Draw among the allowed actions."""
        return rng.integers(self.count, size=size) if masks is None else draw_among(masks, rng)

    def allowed(self, actions: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return masks[np.arange(len(actions)), actions]

    def uniform_chance(self, actions: np.ndarray, masks: Masks) -> Any:
        """Return the probability that `uniform` has of each action."""
        return 1 / self.count if masks is None else self.allowed(actions, masks) / masks.sum(1)

    @property
    def finite(self) -> "Actions":
        """The parts that masks are about."""
        return self

    def choice(self, actions: np.ndarray) -> np.ndarray:
        """Return those parts of some actions."""
        return actions

    # A discovered option needs a value for each action, so it takes exact ones in levels.

    def to_levels(self, actions: np.ndarray) -> np.ndarray:
        return actions

    def from_levels(self, levels: np.ndarray) -> np.ndarray:
        return levels

    def level_masks(self, masks: np.ndarray) -> np.ndarray:
        return masks


def draw_among(allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one true column per row, uniformly."""
    return np.where(allowed, rng.random(allowed.shape), -1).argmax(1)


def joined_flags(masks: Any) -> np.ndarray:
    if isinstance(masks, tuple | list):
        return np.concatenate([joined_flags(inner) for inner in masks])
    return np.asarray(masks, bool).ravel()

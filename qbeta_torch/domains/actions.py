"""Gymnasium's action spaces as plain arrays, and their masks."""

import itertools
import math
from functools import reduce
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.errors import InputError

MAX_ACTIONS = 4096
Masks = np.ndarray | None  # [N, actions] flags, where the environment gives them


class Actions:
    """Inside the package, a finite space's actions are indices from 0 and a Box's are arrays."""

    def __init__(self, space: gym.Space[Any]) -> None:
        self.space = space
        self._sizes = [] if isinstance(space, spaces.Box) else axes_of(space)[1]
        self._table = None if isinstance(space, spaces.Box) else _enumerate(space)
        self.count = 0 if self._table is None else len(self._table)  # 0: continuous
        self.exists = np.ones(self.count, bool)  # the mask that forbids nothing
        self._index = {
            tuple(np.ravel(action).tolist()): index
            for index, action in enumerate(() if self._table is None else self._table)
        }

    @property
    def width(self) -> int:
        """The length of a mask."""
        return self.count

    def empty(self, size: int) -> np.ndarray:
        if self.count:
            return np.zeros(size, np.int64)
        return np.zeros((size, *(self.space.shape or ())), self.space.dtype)

    def to_env(self, actions: Any) -> np.ndarray:
        return actions if self._table is None else self._table[actions]

    def from_env(self, action: Any) -> Any:
        """Convert one action, or return None if it is not in the space."""
        array = np.asarray(action)
        if array.dtype.kind not in "biuf" or array.size != math.prod(self.space.shape or ()):
            return None
        if self.count:
            return self._index.get(tuple(array.ravel().tolist()))
        array = array.astype(self.space.dtype).reshape(self.space.shape or ())
        return array if np.isfinite(array).all() and self.space.contains(array) else None

    def mask(self, given: Any, source: str, joined: bool) -> np.ndarray:
        """Return one flag for each action, from that or from one flag for each value of each axis.

        The axes' flags come as a tuple, or joined end to end. `joined` settles which form is
        meant where both have the same length.
        """
        nested = isinstance(given, tuple | list) and len(given) > 0 and np.ndim(given[0]) > 0
        flags = joined_flags(given) if nested else np.asarray(given, bool).ravel()
        for_each_axis = len(self._sizes) > 1 or isinstance(self.space, spaces.MultiBinary)
        if (
            for_each_axis
            and len(flags) == sum(self._sizes)
            and (joined or nested or len(flags) != self.count)
        ):
            axes = np.split(flags, np.cumsum(self._sizes)[:-1])
            return np.ravel(reduce(np.logical_and.outer, axes))
        if len(flags) != self.count:
            other = f", or {sum(self._sizes)} for the values of its axes" * for_each_axis
            raise InputError(
                f"{source} has {len(flags)} flags. Expected one for each of the {self.count} "
                f"actions of {self.space}{other}."
            )
        return flags

    def uniform(self, size: int, masks: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
        """Draw among the allowed actions."""
        if masks is not None:
            return draw_among(masks, rng)
        if isinstance(self.space, spaces.Box):
            drawn = rng.uniform(self.space.low, self.space.high, (size, *self.space.shape))
            return drawn.astype(self.space.dtype)
        return rng.integers(self.count, size=size)

    def allowed(self, actions: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return masks[np.arange(len(actions)), actions]

    def uniform_chance(self, actions: np.ndarray, masks: Masks) -> Any:
        """Return the probability that `uniform` has of each action."""
        return 1 / self.count if masks is None else self.allowed(actions, masks) / masks.sum(1)


def draw_among(allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one true column per row, uniformly."""
    return np.where(allowed, rng.random(allowed.shape), -1).argmax(1)


def joined_flags(masks: Any) -> np.ndarray:
    if isinstance(masks, tuple | list):
        return np.concatenate([joined_flags(inner) for inner in masks])
    return np.asarray(masks, bool).ravel()


def axes_of(space: gym.Space[Any]) -> tuple[list[int], list[int]]:
    """Return the first value of each axis, and how many it has."""
    if isinstance(space, spaces.Discrete):
        starts, sizes = [int(space.start)], [int(space.n)]
    elif isinstance(space, spaces.MultiDiscrete):
        starts, sizes = space.start.ravel().tolist(), space.nvec.ravel().tolist()
    elif isinstance(space, spaces.MultiBinary):
        starts, sizes = [0] * math.prod(space.shape), [2] * math.prod(space.shape)
    else:
        raise InputError(
            f"The action space {space} is not supported. Wrap the environment so that it is "
            "Discrete, MultiDiscrete, MultiBinary or Box."
        )
    return starts, sizes


def _enumerate(space: gym.Space[Any]) -> np.ndarray:
    starts, sizes = axes_of(space)
    if math.prod(sizes) > MAX_ACTIONS:
        raise InputError(f"{space} has {math.prod(sizes):,} actions. The limit is {MAX_ACTIONS:,}.")
    ranges = [range(start, start + size) for start, size in zip(starts, sizes, strict=True)]
    return np.array(list(itertools.product(*ranges)), space.dtype).reshape(-1, *(space.shape or ()))

"""Action spaces that are too large to list: a Box, or many finite axes."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.domains.actions import MAX_ACTIONS, Actions, Masks, axes_of, joined_flags
from qbeta_torch.errors import InputError

MAX_LEVELS = 2**15 - 1
LARGEST_BOUND = 1e30  # some environments write "unbounded" as the largest float


class FactoredActions(Actions):
    """Inside the package, an action is one level's number for each dimension.

    A mask has a flag for each level of each dimension, padded to the same number of levels.
    """

    def __init__(self, space: gym.Space[Any], levels: int) -> None:
        self.space, self.count = space, 0
        if isinstance(space, spaces.Box):
            self.values = _even_levels(space, levels)
            self.sizes = (levels,) * len(self.values)
        else:
            starts, sizes = axes_of(space)
            self.sizes = tuple(sizes)
            self.values = np.array(starts)[:, None] + np.arange(max(sizes))
        if not self.sizes or max(self.sizes) > MAX_LEVELS:
            raise InputError(f"{space}: expected axes with up to {MAX_LEVELS:,} values each.")
        self.values = self.values.astype(space.dtype)  # [dimensions, levels]
        self.exists = (np.arange(max(self.sizes)) < np.array(self.sizes)[:, None]).ravel()

    @property
    def width(self) -> int:
        return self.values.size

    def empty(self, size: int) -> np.ndarray:
        return np.zeros((size, len(self.sizes)), np.int64)

    def to_env(self, actions: Any) -> np.ndarray:
        chosen = self.values[np.arange(len(self.sizes)), actions]
        return chosen.reshape((*chosen.shape[:-1], *(self.space.shape or ())))

    def from_env(self, action: Any) -> np.ndarray:
        """Return the nearest levels."""
        distances = np.abs(self.values.astype(float) - np.reshape(action, (-1, 1)))
        return np.asarray(distances.argmin(1))

    def mask(self, given: Any, source: str, joined: bool) -> np.ndarray:
        flags = joined_flags(given)
        if len(flags) == self.width and not flags[~self.exists].any():  # in this form already
            padded = flags
        elif len(flags) == sum(self.sizes):
            padded = self.exists.copy()
            padded[self.exists] = flags
        else:
            raise InputError(
                f"{source} has {len(flags)} flags. Expected {sum(self.sizes)}: one for each value "
                f"of each axis of {self.space}."
            )
        return padded

    def uniform(self, size: int, masks: Masks, rng: np.random.Generator) -> np.ndarray:
        scores = np.where(
            self.exists if masks is None else masks, rng.random((size, self.width)), -1
        )
        return scores.reshape(size, *self.values.shape).argmax(-1)

    def allowed(self, actions: np.ndarray, masks: np.ndarray) -> np.ndarray:
        flags = np.take_along_axis(self._by_axis(masks), actions[..., None], -1)
        return np.asarray(flags.all((1, 2)))

    def uniform_chance(self, actions: np.ndarray, masks: Masks) -> Any:
        masks = np.tile(self.exists, (len(actions), 1)) if masks is None else masks
        return self.allowed(actions, masks) * (1 / self._by_axis(masks).sum(-1)).prod(-1)

    def _by_axis(self, masks: np.ndarray) -> np.ndarray:
        return masks.reshape(len(masks), *self.values.shape)


def actions_of(space: gym.Space[Any], levels: int | None) -> Actions:
    """`levels` is None where options of the user's own act in the space as it is."""
    if not levels or isinstance(space, spaces.Discrete):
        return Actions(space)
    too_many = isinstance(space, spaces.Box) or math.prod(axes_of(space)[1]) > MAX_ACTIONS
    return FactoredActions(space, levels) if too_many else Actions(space)


def _even_levels(space: spaces.Box, levels: int) -> np.ndarray:
    low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
    if not space.is_bounded() or np.abs([low, high]).max(initial=0) > LARGEST_BOUND:
        raise InputError(
            f"The action space {space} is unbounded, so it has no evenly spaced levels. Give it "
            "the finite bounds that a good policy keeps to, or use options of your own."
        )
    values = np.linspace(low, high, levels, axis=1)
    return values if np.issubdtype(space.dtype, np.floating) else values.round()

"""Action spaces that are too large to list: many finite axes, or a Box that is cut into levels."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.domains.actions import MAX_ACTIONS, Actions, Masks
from qbeta_torch.domains.columns import Columns
from qbeta_torch.errors import InputError

MAX_LEVELS = 2**15 - 1


class FactoredActions(Actions):
    """Inside the package, an action is one level's number for each dimension.

    A mask has a flag for each level of each dimension, padded to the same number of levels.
    """

    def __init__(self, space: gym.Space[Any], levels: int | None = None) -> None:
        self.space, self.count = space, 0
        self.columns = columns = Columns(space)
        columns.require_bounds()
        listed = columns.finite & ~(isinstance(space, spaces.Box) and bool(levels))
        counts = np.where(listed, columns.high - columns.low + 1, levels or 0)
        if counts.max() > MAX_LEVELS:
            raise InputError(f"{space}: expected axes with up to {MAX_LEVELS:,} values each.")
        self.sizes = tuple(counts.astype(int).tolist())
        shares = np.minimum(np.arange(counts.max()) / (counts[:, None] - 1).clip(1), 1)
        values = columns.low[:, None] * (1 - shares) + columns.high[:, None] * shares
        self.values = np.where(columns.whole[:, None], values.round(), values)  # [axes, levels]
        self.exists = existing_levels(self.sizes)

    @property
    def signature(self) -> Any:
        return {"levels": list(self.sizes)}

    def empty(self, size: int) -> np.ndarray:
        return np.zeros((size, len(self.sizes)), np.int64)

    def to_env(self, actions: Any) -> Any:
        return self.columns.actions(self.values[np.arange(len(self.sizes)), actions])

    def from_env(self, action: Any) -> np.ndarray | None:
        """Return the nearest levels."""
        row = self.columns.row(action)
        return None if row is None else np.abs(self.values - row[:, None]).argmin(1)

    def mask(self, given: Any, source: str, joined: bool) -> np.ndarray:
        flags, _ = self.flags(given, source)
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


def existing_levels(sizes: tuple[int, ...]) -> np.ndarray:
    """Flag the levels that are not padding."""
    return (np.arange(max(sizes)) < np.array(sizes)[:, None]).ravel()


def finite_actions(space: gym.Space[Any]) -> Actions:
    few = isinstance(space, spaces.Discrete) or math.prod(Columns(space).sizes) <= MAX_ACTIONS
    return Actions(space) if few else FactoredActions(space)

"""Actions with real-valued parts, which are taken as they are."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.domains.actions import Actions, Masks
from qbeta_torch.domains.columns import Columns
from qbeta_torch.domains.factored import FactoredActions, existing_levels, finite_actions

LEVELS = 3  # for discovered options: the two bounds, which explore furthest, and the middle


class ExactActions(Actions):
    """Inside the package, an action is its row of `Columns`.

    The networks see it as a *choice* of the finite parts, and *amounts* from −1 to 1 for the real
    ones. Masks are those of the finite parts.
    """

    def __init__(self, space: gym.Space[Any]) -> None:
        self.space, self.count = space, 0
        self.columns = columns = Columns(space)
        self.listed, self.real = np.flatnonzero(columns.finite), np.flatnonzero(~columns.finite)
        self.exists = self.finite.exists[: self.finite.width * bool(columns.sizes)]
        with np.errstate(invalid="ignore"):  # a user's options may act in an unbounded space
            self.centre = (columns.low / 2 + columns.high / 2)[self.real]
            self.radius = (columns.high / 2 - columns.low / 2)[self.real]
        factored = isinstance(self.finite, FactoredActions)
        self._choice_sizes = columns.sizes if factored else [self.finite.count][: len(self.listed)]
        self.sizes = (*self._choice_sizes, *[LEVELS] * len(self.real))

    @cached_property
    def finite(self) -> Actions:
        return finite_actions(spaces.MultiDiscrete(self.columns.sizes or [1]))

    @property
    def signature(self) -> Any:
        return {"exact amounts": len(self.real)}

    def empty(self, size: int) -> np.ndarray:
        return np.zeros((size, len(self.columns.low)))

    def stored(self, actions: np.ndarray) -> np.ndarray:
        return actions

    def to_env(self, actions: Any) -> Any:
        return self.columns.actions(np.asarray(actions))

    def from_env(self, action: Any) -> np.ndarray | None:
        return self.columns.row(action)

    def amounts(self, actions: np.ndarray) -> np.ndarray:
        distances = actions[..., self.real] - self.centre
        return np.asarray(distances / np.where(self.radius, self.radius, 1), np.float32)

    def choice(self, actions: np.ndarray) -> np.ndarray:
        """Return the finite parts, in the form of `self.finite`. Without any, it is 0."""
        if not len(self.listed):
            return np.zeros(actions.shape[:-1], np.int64)
        values = (actions - self.columns.low)[..., self.listed].astype(np.int64)
        values = values.clip(0, np.array(self.columns.sizes) - 1)  # an empty slot holds zeros
        if not self.finite.count:
            return np.asarray(values)
        return np.asarray(np.ravel_multi_index(np.moveaxis(values, -1, 0), self.columns.sizes))

    def joined(self, choice: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The inverse of `choice` and `amounts`. Amounts beyond ±1 give the bounds."""
        columns, actions = self.columns, self.empty(len(amounts))
        actions[:, self.real] = self.centre + self.radius * amounts
        if len(self.listed):
            actions[:, self.listed] = columns.low[self.listed] + self.finite.to_env(choice)
        return np.where(columns.whole, actions.round(), actions).clip(columns.low, columns.high)

    def mask(self, given: Any, source: str, joined: bool) -> np.ndarray:
        flags, apart = self.flags(given, source)
        return self.finite.mask(flags, source, joined or apart)

    def uniform(self, size: int, masks: Masks, rng: np.random.Generator) -> np.ndarray:
        amounts = rng.uniform(-1, 1, (size, len(self.real)))
        return self.joined(self.finite.uniform(size, masks, rng), amounts)

    def allowed(self, actions: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return self.finite.allowed(self.choice(actions), masks)

    def uniform_chance(self, actions: np.ndarray, masks: Masks) -> Any:
        return 1.0  # no less than that of any levels, and more only shortens a trace

    def to_levels(self, actions: np.ndarray) -> np.ndarray:
        choice = self.choice(actions).reshape(*actions.shape[:-1], -1)
        levels = np.rint((self.amounts(actions).clip(-1, 1) + 1) * (LEVELS - 1) / 2)
        return np.concatenate([choice[..., : len(self._choice_sizes)], levels.astype(np.int64)], -1)

    def from_levels(self, levels: np.ndarray) -> np.ndarray:
        choice, amounts = np.split(levels, [len(self._choice_sizes)], 1)
        choice = choice.sum(1) if self.finite.count else choice
        return self.joined(choice, amounts * 2 / (LEVELS - 1) - 1)

    def level_masks(self, masks: np.ndarray) -> np.ndarray:
        rows, by_axis = masks.shape[:-1], (len(self.sizes), max(self.sizes))
        flags = np.tile(existing_levels(self.sizes).reshape(by_axis), (*rows, 1, 1))
        own = masks.reshape(*rows, len(self._choice_sizes), -1)
        flags[..., : own.shape[-2], : own.shape[-1]] = own
        return flags.reshape(*rows, -1)


def actions_of(space: gym.Space[Any], levels: int | None) -> Actions:
    """With `levels`, real-valued actions are cut into that many. Otherwise they are exact."""
    finite = Columns(space).finite.all()
    if levels and (isinstance(space, spaces.Box) or not finite):
        return FactoredActions(space, levels)
    return finite_actions(space) if finite else ExactActions(space)

"""The options that a task's own actions make."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qbeta_torch.domains.actions import Actions, Masks
from qbeta_torch.domains.spaces import Observations, batch_size
from qbeta_torch.options.option_set import OptionSet


class RepeatAction(OptionSet):
    """Option i repeats action i. It cannot start, and it ends, where that action is masked.

    `ends` is τ: 0 to go on for ever, 1 for primitive actions, or a table [state, action].
    Over factored actions, an option is one level of each dimension, and `exists` marks the levels.
    """

    def __init__(
        self, names: Sequence[str], ends: float | np.ndarray = 0.0, exists: np.ndarray | bool = True
    ) -> None:
        self.names = list(names)
        self.ends, self._exists = ends, exists

    def status(self, observations: Observations, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        shape = (batch_size(observations), len(self))
        ends = self.ends[observations] if isinstance(self.ends, np.ndarray) else self.ends
        if masks is None:
            return np.full(shape, self._exists), np.full(shape, ends, np.float32)
        return masks, np.where(masks, ends, 1.0).astype(np.float32)

    def act(
        self,
        observations: Observations,
        running: np.ndarray,
        rng: np.random.Generator,
        masks: Masks = None,
    ) -> np.ndarray:
        return running.copy()

    def policies(self, observations: Observations, masks: Masks = None) -> np.ndarray:
        return self._policy.repeat(batch_size(observations), 0)

    def chances(self, observations: Observations, masks: Masks, actions: np.ndarray) -> np.ndarray:
        return self._policy[0, actions]

    @cached_property
    def _policy(self) -> np.ndarray:
        return np.eye(len(self), dtype=np.float32)[None]


class Levels(RepeatAction):
    """One step of each action, as a discovered option sees them."""

    def __init__(self, names: Sequence[str], actions: Actions, exists: np.ndarray) -> None:
        super().__init__(names, 1.0, exists)
        self._actions = actions

    def status(self, observations: Observations, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        return super().status(
            observations, None if masks is None else self._actions.level_masks(masks)
        )

    def act(
        self,
        observations: Observations,
        running: np.ndarray,
        rng: np.random.Generator,
        masks: Masks = None,
    ) -> np.ndarray:
        return self._actions.from_levels(running.copy())


class LearnedPolicy(OptionSet):
    """The place of the actor among the options. `ExactPolicy` acts for it."""

    def __init__(self) -> None:
        self.names = ["policy"]

    def status(self, observations: Observations, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        shape = (batch_size(observations), 1)
        return np.ones(shape, bool), np.zeros(shape, np.float32)

    def act(self, *_: Any, **__: Any) -> np.ndarray:
        raise NotImplementedError

    policies = act


def learned_policies(options: OptionSet) -> list[int]:
    return [i for i in range(len(options)) if isinstance(options.locate(i)[0], LearnedPolicy)]

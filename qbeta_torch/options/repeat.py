"""Options that repeat one action."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qbeta_torch.domains.actions import Masks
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

"""A set of options, asked about whole batches of observations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from qbeta_torch.domains.actions import Actions, Masks
from qbeta_torch.domains.spaces import Observations, take


class OptionSet(ABC):
    """Actions here are in the package's own form: see `Actions`."""

    names: list[str]

    def __len__(self) -> int:
        return len(self.names)

    def locate(self, index: int) -> tuple["OptionSet", int]:
        """Return the set that an option is in, and its number there."""
        return self, index

    @property
    def deterministic(self) -> np.ndarray:
        """[options]: which always take the same action in the same state."""
        return np.ones(len(self), bool)

    @property
    def reports_policy(self) -> np.ndarray:
        """[options]: for which `policies` is known."""
        return np.ones(len(self), bool)

    @abstractmethod
    def status(self, observations: Observations, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        """Return where each option can start, and its own end probability τ: both [N, options]."""

    @abstractmethod
    def act(
        self,
        observations: Observations,
        running: np.ndarray,
        rng: np.random.Generator,
        masks: Masks = None,
    ) -> np.ndarray:
        """Return the action of option `running[i]` in observation i."""

    @abstractmethod
    def policies(self, observations: Observations, masks: Masks = None) -> np.ndarray:
        """Return action probabilities [N, options, actions], all zero where they are unknown."""

    def chances(self, observations: Observations, masks: Masks, actions: np.ndarray) -> np.ndarray:
        """Return [N, options]: each option's probability of the action in each row."""
        return self.policies(observations, masks)[np.arange(len(actions)), :, actions]


class Combined(OptionSet):
    """Several sets as one."""

    def __init__(self, sets: Sequence[OptionSet], actions: Actions) -> None:
        self.names = [name for options in sets for name in options.names]
        self._sets = sets
        self._actions = actions

    def locate(self, index: int) -> tuple[OptionSet, int]:
        for options in self._sets:
            if index < len(options):
                break
            index -= len(options)
        return options, index

    @property
    def deterministic(self) -> np.ndarray:
        return np.concatenate([options.deterministic for options in self._sets])

    @property
    def reports_policy(self) -> np.ndarray:
        return np.concatenate([options.reports_policy for options in self._sets])

    def status(self, observations: Observations, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        statuses = [options.status(observations, masks) for options in self._sets]
        can_start, end_probability = zip(*statuses, strict=True)
        return np.concatenate(can_start, 1), np.concatenate(end_probability, 1)

    def act(
        self,
        observations: Observations,
        running: np.ndarray,
        rng: np.random.Generator,
        masks: Masks = None,
    ) -> np.ndarray:
        actions = self._actions.empty(len(running))
        first = 0
        for options in self._sets:
            rows = np.flatnonzero((running >= first) & (running < first + len(options)))
            if len(rows):
                allowed = None if masks is None else masks[rows]
                own = running[rows] - first
                actions[rows] = options.act(take(observations, rows), own, rng, allowed)
            first += len(options)
        return actions

    def policies(self, observations: Observations, masks: Masks = None) -> np.ndarray:
        return np.concatenate([options.policies(observations, masks) for options in self._sets], 1)

"""Discovered options that no longer change, as ordinary options."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.domains.actions import Actions, Masks
from qbeta_torch.domains.spaces import ObservationLayout, Observations
from qbeta_torch.options.option import Option
from qbeta_torch.options.option_set import OptionSet

# In typical steps' gains. With no margin, errors in the values could leave an option in a loop.
LEAST_GAIN = 0.25


@dataclass(frozen=True, eq=False)
class Skills:
    """The networks behind a run's eigenoptions."""

    layout: ObservationLayout
    actions: Actions
    network: QNetwork
    functions: QNetwork
    stored: dict[str, Any]  # all that a checkpoint needs to build them again

    @property
    def names(self) -> list[str]:
        return [f"eigen {i // 2 + 1}{'+-'[i % 2]}" for i in range(self.network.heads)]

    def options(self, chosen: Sequence[int]) -> "FrozenOptions":
        return FrozenOptions(self, chosen)

    def option(self, index: int, run: str) -> Option:
        return DiscoveredOption(self, index, run)

    def action_values(self, observations: Observations, masks: Masks) -> np.ndarray:
        """Return [N, options, actions], with −∞ for forbidden actions."""
        values = self.network.infer(self.layout.split(observations))
        return values if masks is None else np.where(masks[:, None], values, -np.inf)

    def height(self, option: int, observations: Observations) -> np.ndarray:
        """Return the function that an option climbs: an eigenfunction, or its negative."""
        values = self.functions.infer(self.layout.split(observations))[:, 0]
        return values[:, option // 2] * (-1) ** option


class FrozenOptions(OptionSet):
    """Each takes its best action. It ends, and cannot start, where no action gains anything."""

    def __init__(self, skills: Skills, chosen: Sequence[int]) -> None:
        self.skills, self.chosen = skills, list(chosen)
        self.names = [skills.names[index] for index in chosen]

    def status(self, observations: Observations, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        gains = self._values(observations, masks).max(-1) > LEAST_GAIN
        return gains, (~gains).astype(np.float32)

    def act(
        self,
        observations: Observations,
        running: np.ndarray,
        rng: np.random.Generator,
        masks: Masks = None,
    ) -> np.ndarray:
        return self._values(observations, masks)[np.arange(len(running)), running].argmax(-1)

    def policies(self, observations: Observations, masks: Masks = None) -> np.ndarray:
        values = self._values(observations, masks)
        return np.eye(values.shape[-1], dtype=np.float32)[values.argmax(-1)]

    def _values(self, observations: Observations, masks: Masks) -> np.ndarray:
        return np.ascontiguousarray(self.skills.action_values(observations, masks)[:, self.chosen])


class DiscoveredOption(Option):
    """One frozen option. A run that is given it keeps a copy of its weights."""

    deterministic = True

    def __init__(self, skills: Skills, index: int, run: str) -> None:
        self.name = skills.names[index]
        self._skills, self._index = skills, index
        self._record: dict[str, Any] = {"run": run, "only": [index]}

    def eigenfunction(self, observations: Any) -> np.ndarray:
        """Return [N] values of the function that this option climbs."""
        return self._skills.height(self._index, self._skills.layout.as_batch(observations)[0])

    def can_start(self, observation: Any, action_mask: Any = None) -> bool:
        return bool(self._values(observation, action_mask).max() > LEAST_GAIN)

    def end_probability(self, observation: Any, action_mask: Any = None) -> float:
        return float(not self.can_start(observation, action_mask))

    def act(
        self, observation: Any, rng: np.random.Generator | None = None, action_mask: Any = None
    ) -> Any:
        return self._skills.actions.to_env(self._values(observation, action_mask).argmax())

    def _values(self, observation: Any, mask: Any) -> np.ndarray:
        masks = None if mask is None else np.asarray(mask, bool)[None]
        batch = self._skills.layout.as_batch(observation)[0]
        return self._skills.action_values(batch, masks)[0, self._index]

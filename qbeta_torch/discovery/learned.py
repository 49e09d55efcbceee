"""Options whose policies or terminations are networks that learn from the task's reward."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.domains.actions import Actions, Masks
from qbeta_torch.domains.spaces import ObservationLayout, Observations, batch_size
from qbeta_torch.options.option import Option
from qbeta_torch.options.option_set import OptionSet


@dataclass(frozen=True, eq=False)
class LearnedStops:
    """β for each option, as a function of a batch of observations."""

    layout: ObservationLayout
    network: QNetwork
    columns: tuple[int | None, ...] = (None,)  # of the network's outputs, as the ends of a slice

    def __call__(self, observations: Observations) -> np.ndarray:
        logits = self.network.infer(self.layout.split(observations))[:, 0, slice(*self.columns)]
        return (1 + np.tanh(logits / 2)) / 2


class LearnedOptions(OptionSet):
    """Each is a softmax over the actions, and can start anywhere. Frozen ones have `ends`."""

    def __init__(
        self,
        layout: ObservationLayout,
        network: QNetwork,
        chosen: Sequence[int],
        ends: LearnedStops | None = None,
    ) -> None:
        self.layout, self.network, self.chosen, self.ends = layout, network, list(chosen), ends
        self.names = [f"learned {index + 1}" for index in chosen]

    @property
    def deterministic(self) -> np.ndarray:
        return np.zeros(len(self), bool)

    def status(self, observations: Observations, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        shape = (batch_size(observations), len(self))
        ends = self.ends(observations)[:, self.chosen] if self.ends else np.zeros(shape, np.float32)
        return np.ones(shape, bool), ends

    def policies(self, observations: Observations, masks: Masks = None) -> np.ndarray:
        logits = self.network.infer(self.layout.split(observations))[:, self.chosen]
        logits = logits if masks is None else np.where(masks[:, None], logits, -np.inf)
        return torch.from_numpy(logits).softmax(-1).numpy()

    def act(
        self,
        observations: Observations,
        running: np.ndarray,
        rng: np.random.Generator,
        masks: Masks = None,
    ) -> np.ndarray:
        chances = self.policies(observations, masks)[np.arange(len(running)), running]
        return np.asarray((chances / rng.standard_exponential(chances.shape)).argmax(1))


@dataclass(frozen=True, eq=False)
class LearnedSkills:
    """The learned options of a run, frozen."""

    all: LearnedOptions
    actions: Actions
    stored: dict[str, Any]  # all that a checkpoint needs to build them again

    @property
    def names(self) -> list[str]:
        return self.all.names

    def options(self, chosen: Sequence[int]) -> LearnedOptions:
        return LearnedOptions(self.all.layout, self.all.network, chosen, self.all.ends)

    def option(self, index: int, run: str) -> Option:
        return LearnedOption(self, index, run)


class LearnedOption(Option):
    """One frozen option. A run that is given it keeps a copy of its weights."""

    def __init__(self, skills: LearnedSkills, index: int, run: str) -> None:
        self.name = skills.names[index]
        self._skills, self._set = skills, skills.options([index])
        self._record: dict[str, Any] = {"run": run, "only": [index]}

    def end_probability(self, observation: Any) -> float:
        return float(self._set.status(self._set.layout.as_batch(observation)[0], None)[1][0, 0])

    def action_probabilities(self, observation: Any, action_mask: Any = None) -> np.ndarray:
        masks = None if action_mask is None else np.asarray(action_mask, bool)[None]
        return np.asarray(
            self._set.policies(self._set.layout.as_batch(observation)[0], masks)[0, 0]
        )

    def act(self, observation: Any, rng: np.random.Generator, action_mask: Any = None) -> Any:
        chances = self.action_probabilities(observation, action_mask)
        return self._skills.actions.to_env((chances / rng.exponential(size=len(chances))).argmax())

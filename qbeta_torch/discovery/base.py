"""What all kinds of discovered options share: action values, acting by them, and learning them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from qbeta_torch.agent.behaviour import Moment
from qbeta_torch.agent.policy import soften
from qbeta_torch.compiling import jit
from qbeta_torch.learning.learner import Learner
from qbeta_torch.replay.records import Windows

NOISE = 0.05  # the chance of a uniform action, which keeps every probability above 0
TEMPERATURE = 0.5  # of an option's policy while it explores


class Discovery(ABC):
    """The network has one head for each option, and shares nothing with the task's."""

    name: str
    others_steps = 0.15  # its own steps earn it updates, and so does this share of all others

    def __init__(self, learner: Learner) -> None:
        self.learner, self.network, self.count = learner, learner.network, learner.network.heads

    @abstractmethod
    def rewards(self, windows: Windows) -> np.ndarray:
        """Return the intrinsic rewards, as [T, B, options]."""

    def probabilities(self, now: Moment, rows: np.ndarray, options: np.ndarray) -> np.ndarray:
        parts = now.states.parts[: len(self.network.encoders)]
        values = self.network.infer([part.take(rows, 0) for part in parts])
        masks = None if now.action_masks is None else now.action_masks[rows]
        return _noisy_policy(values, options, masks, TEMPERATURE)

    @abstractmethod
    def update(self, progress: float) -> dict[str, float]:
        """Learn from one batch, and return figures about it."""

    def _learn_values(self, windows: Windows, progress: float) -> dict[str, float]:
        states, steps = windows.states, windows.steps._replace(reward=self.rewards(windows))
        allowed = states.action_mask
        if allowed is None:
            allowed = np.ones((*states.can_start.shape[:2], self.network.options), bool)
        # To this learner the choices are actions, and masks are their initiation sets.
        states = states._replace(
            parts=states.parts[: len(self.network.encoders)], can_start=allowed
        )
        figures = self.learner.update(windows._replace(states=states, steps=steps), progress)
        return {f"{self.name}_{name}": figures[name] for name in ("loss", "mean_value")}

    def state_dict(self) -> dict[str, Any]:
        return {"network": self.network.state_dict(), "learner": self.learner.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self.learner.load_state_dict(state["learner"])


@jit(error_model="numpy")
def _noisy_policy(
    values: np.ndarray, options: np.ndarray, masks: np.ndarray | None, temperature: float
) -> np.ndarray:
    """Return [N, actions] probabilities, from [N, options, actions] values."""
    rows, _, actions = values.shape
    chances, weights = np.empty((rows, actions)), np.empty(actions, np.float32)
    allowed = np.ones(actions, np.bool_)
    for row in range(rows):
        if masks is not None:
            allowed = masks[row]
        soften(values[row, options[row]], allowed, temperature, weights)
        total, count = weights.sum(), allowed.sum()
        for action in range(actions):
            soft = np.float32(1 - NOISE) * (weights[action] / total)
            chances[row, action] = soft + NOISE * (allowed[action] / count)
    return chances

"""What all kinds of discovered options share: action values, acting by them, and learning them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.behaviour import Moment
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.policy import soften
from qbeta_torch.compiling import jit
from qbeta_torch.discovery.retrace import retrace_targets
from qbeta_torch.learning.learner import Learner
from qbeta_torch.learning.objective import Objective, TdErrors, target_policy
from qbeta_torch.learning.optimiser import Adam
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import LinearSchedule

NOISE = 0.05  # the chance of a uniform action, which keeps every probability above 0


class Discovery(ABC):
    """The network has one head for each option, and shares nothing with the task's."""

    name: str
    temperature: float  # while exploring
    learned_temperature: float  # of the policy whose values are learned
    others_steps = 0.15  # its own steps earn it updates, and so does this share of all others
    may_stop = False  # an option ends, at the value 0, where no action is worth more

    def __init__(
        self,
        network: QNetwork,
        gamma: float,
        learning_rate: LinearSchedule,
        target_update: float,
        optimiser: type[Adam] = Adam,
    ) -> None:
        self.network, self.count = network, network.heads
        self.learner = Learner(
            network, Objective(gamma, []), learning_rate, target_update, self._errors, optimiser
        )

    @abstractmethod
    def rewards(self, windows: Windows) -> np.ndarray:
        """Return the intrinsic rewards, as [T, B, options]."""

    def probabilities(self, now: Moment, rows: np.ndarray, options: np.ndarray) -> np.ndarray:
        parts = now.states.parts[: len(self.network.encoders)]
        values = self.network.infer([part[rows] for part in parts])
        masks = None if now.action_masks is None else now.action_masks[rows]
        return _noisy_policy(values, options, masks, self.temperature)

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

    def _errors(
        self, objective: Objective, q: Tensor, bootstraps: Tensor, windows: Windows, progress: float
    ) -> TdErrors:
        def per_head(array: Any) -> Tensor:  # heads join the batch axis
            tensor = torch.as_tensor(array, device=q.device)
            return tensor.repeat_interleave(self.count, 1) if self.count > 1 else tensor

        shape, steps = q.shape, windows.steps
        q, bootstraps = q.flatten(1, 2), bootstraps.flatten(1, 2)
        pi = target_policy(
            q[1:], per_head(windows.states.can_start[1:]), True, self.learned_temperature
        )
        if self.may_stop:
            pi *= (pi * q[1:]).sum(-1, keepdim=True) > 0
        action, valid = per_head(steps.action).long(), per_head(windows.valid)
        targets = retrace_targets(
            bootstraps[1:],
            pi,
            action,
            per_head(steps.action_probability),
            torch.as_tensor(steps.reward, device=q.device).flatten(1),
            per_head(~steps.terminated) * objective.gamma,
            per_head(windows.trace_ends),
        )
        taken = action.unsqueeze(-1)
        values = q[:-1].gather(-1, taken).squeeze(-1) * valid
        errors = values - (targets := targets * valid)
        # The gradient of half the squared errors, which `Learner` takes back through the network.
        gradient = torch.zeros_like(q[:-1]).scatter_(-1, taken, errors.unsqueeze(-1))
        count = int(valid.sum())
        means = torch.stack([errors.square(), targets.square(), values]).sum((1, 2)) / max(count, 1)
        loss, target_square, value = means.tolist()
        return TdErrors(gradient.view(-1, *shape[1:]), count, loss, target_square, value, np.nan)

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

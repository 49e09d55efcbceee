"""Gradient updates from sampled windows."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.errors import DivergedError
from qbeta_torch.learning.cap import ValueCap
from qbeta_torch.learning.objective import Loss, Objective
from qbeta_torch.learning.optimiser import Adam
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import LinearSchedule

SCALE_RATE = 0.01  # of the moving average that the value scale follows
SCALE_SLACK = 0.05  # how far that average may drift before the networks are rescaled
OBSERVE_EVERY = 8  # updates between changes to the input statistics


class Learner:
    """Minimises an objective's loss, with a target network that trails the online one."""

    def __init__(
        self,
        network: QNetwork,
        objective: Objective,
        learning_rate: LinearSchedule,
        target_update: float,
        optimiser: type[Adam] = Adam,
        cap: ValueCap | None = None,
        companions: Sequence[QNetwork] = (),
    ) -> None:
        """`companions` are further networks that the objective's loss depends on."""
        self._trained = [network, *companions]
        self.network = network
        self.updates = 0
        self._objective = objective
        self._learning_rate = learning_rate
        self._target_update = target_update
        self._device = network.scale.device
        self._cap = cap
        self._target = copy.deepcopy(network).eval().requires_grad_(False)
        self._weights = [parameter.detach() for parameter in network.parameters()]
        self._target_parameters: list[Tensor] = list(self._target.parameters())
        self._buffers = list(self._target.buffers()), list(network.buffers())
        self._optimiser = optimiser([p for each in self._trained for p in each.parameters()])
        self._mean_square = 0.0

    def update(self, windows: Windows, progress: float) -> dict[str, float]:
        """Take one gradient step, and return metrics of the batch."""
        inputs = [
            torch.from_numpy(part.reshape(-1, *part.shape[2:])).to(self._device)
            for part in windows.states.parts
        ]
        if self.updates % OBSERVE_EVERY == 0:
            self._observe(inputs)

        # One pass serves the states and the next states.
        network, target = self.network, self._target
        can_start = torch.from_numpy(windows.states.can_start).to(self._device)
        shape = (*can_start.shape[:2], network.heads, -1)
        encoded = network.encode(inputs)
        q = network.q_from_outputs(network.values_to_train(encoded).view(shape), can_start)
        with torch.no_grad():
            encoded = target.encode(inputs) if encoded.requires_grad else encoded
            bootstraps = target.q_from_outputs(target.values(encoded).view(shape), can_start)
            if self._cap:
                bootstraps.clamp_(max=self._cap.highest_return(windows))

        loss = self._objective.loss(q, bootstraps, windows, progress)
        if not math.isfinite(loss.value.item()):
            raise DivergedError("The loss is not finite. A lower learner.learning_rate may help.")
        learning_rate = self._learning_rate.at(progress)
        self._descend(loss, learning_rate)
        return loss.metrics | {"learning_rate": learning_rate}

    def _descend(self, loss: Loss, learning_rate: float) -> None:
        """The loss is divided by the targets' mean square, so that no step depends on units."""
        self.updates += 1
        rate, earlier = max(SCALE_RATE, 1 / self.updates), self._mean_square
        self._mean_square += rate * (loss.target_square - self._mean_square)
        if self._mean_square < 1e-30:  # no reward seen yet, so nothing to learn and no scale
            return
        # Dividing by a mean that holds this batch would shrink the steps of rare large rewards.
        loss.value.backward(loss.value.new_tensor(1 / max(earlier, self._mean_square / 2)))
        scale, old_scale = math.sqrt(self._mean_square), self.network.scale.item()
        if abs(scale / old_scale - 1) > SCALE_SLACK:
            self.network.rescale(scale)
            self._target.rescale(scale)
            for parameter in self.network.head.parameters():  # its gradient is for the old scale
                assert parameter.grad is not None
                parameter.grad.mul_(scale / old_scale)
        self._optimiser.step(learning_rate)
        torch._foreach_lerp_(self._target_parameters, self._weights, self._target_update)

    def _observe(self, parts: list[Tensor]) -> None:
        for network in self._trained:
            network.observe(parts[: len(network.parts)])
        torch._foreach_copy_(*self._buffers)

    def state_dict(self) -> dict[str, Any]:
        """All but the online network, which is the agent's."""
        return {
            "target": self._target.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "updates": self.updates,
            "mean_square": self._mean_square,
            "best_rewards": self._cap and self._cap.best_rewards,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._target.load_state_dict(state["target"])
        self._optimiser.load_state_dict(state["optimiser"])
        self.updates, self._mean_square = state["updates"], state["mean_square"]
        if self._cap:
            self._cap.best_rewards = state["best_rewards"]

"""Gradient updates from sampled windows."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.errors import RunError
from qbeta_torch.learning.objective import ErrorFunction, Objective, TdErrors, tensor_errors
from qbeta_torch.learning.optimiser import Adam
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import LinearSchedule

SCALE_RATE = 0.01  # of the moving average that the value scale follows
SCALE_SLACK = 0.05  # how far that average may drift before the networks are rescaled
OBSERVE_EVERY = 8  # updates between changes to the input statistics


class Learner:
    def __init__(
        self,
        network: QNetwork,
        objective: Objective,
        learning_rate: LinearSchedule,
        target_update: float,
        errors: ErrorFunction = tensor_errors,
        optimiser: type[Adam] = Adam,
    ) -> None:
        self.network = network
        self.updates = 0
        self._objective = objective
        self._learning_rate = learning_rate
        self._target_update = target_update
        self._device = network.scale.device
        self._errors = errors
        self._target = copy.deepcopy(network).eval().requires_grad_(False)
        self._weights = [parameter.detach() for parameter in network.parameters()]
        self._target_parameters: list[Tensor] = list(self._target.parameters())
        self._buffers = list(self._target.buffers()), list(network.buffers())
        self._optimiser = optimiser(list(network.parameters()))
        self._mean_square = 0.0
        self._best_rewards = [0.0, 0.0]  # seen on terminal steps, and on others

    def update(self, windows: Windows, progress: float) -> dict[str, float]:
        """Take one gradient step, and return figures about the batch."""
        inputs = [
            torch.from_numpy(part.reshape(-1, *part.shape[2:])).to(self._device)
            for part in windows.states.parts
        ]
        if self.updates % OBSERVE_EVERY == 0:
            self._observe(inputs)

        # One pass serves the states and the next states.
        encoded = self.network.encode(inputs)
        q, backward = self.network.values_to_train(encoded)
        can_start = torch.from_numpy(windows.states.can_start).to(self._device)
        shape = (*can_start.shape[:2], self.network.heads, -1)
        with torch.no_grad():
            # Double estimation: the online network chooses, and the target network values.
            if encoded.requires_grad:
                encoded = self._target.encode(inputs)
            bootstraps = self._target.q_from_outputs(
                self._target.values(encoded).view(shape), can_start
            )
            q = self.network.q_from_outputs(q.view(shape), can_start)
            if self._objective.cap_values:
                bootstraps.clamp_(max=self._highest_return(windows))
            errors = self._errors(self._objective, q, bootstraps, windows, progress)
        if not errors.loss <= torch.finfo(torch.float32).max:
            raise RunError("The loss is not finite. A lower learner.learning_rate may help.")
        learning_rate = self._learning_rate.at(progress)
        self._descend(backward, errors, learning_rate)
        return {
            "loss": errors.loss,
            "mean_trace": errors.trace,
            "mean_value": errors.value,
            "learning_rate": learning_rate,
        }

    def _highest_return(self, windows: Windows) -> float:
        """No return exceeds the best final reward, or the best other reward earned for ever.

        The true values lie below this, so capping at it moves no fixed point. It ends
        overestimates at once that a loop of states would otherwise shed only at the rate γ.
        """
        reward, terminated = windows.steps.reward, windows.steps.terminated
        final, other = self._best_rewards = [
            float(reward.max(initial=best, where=windows.valid & kind))
            for best, kind in zip(self._best_rewards, (terminated, ~terminated), strict=True)
        ]
        if self._objective.gamma == 1:
            return math.inf if other else final
        highest = max(final, other / (1 - self._objective.gamma))
        return highest if highest < torch.finfo(torch.float32).max else math.inf

    def _descend(
        self, backward: Callable[[Tensor], None], errors: TdErrors, learning_rate: float
    ) -> None:
        self.updates += 1
        rate = max(SCALE_RATE, 1 / self.updates)
        self._mean_square += rate * (errors.target_square - self._mean_square)
        if self._mean_square < 1e-30:  # no reward seen yet, so nothing to learn and no scale
            return
        scale, old_scale = math.sqrt(self._mean_square), self.network.scale.item()
        # That of the mean squared error, over the targets' mean square. Where the outputs have
        # wider gaps than q, it is applied to them as it is, as in advantage learning.
        backward(errors.gradient.flatten(0, 1) * (2 / max(errors.trained, 1) / self._mean_square))
        if abs(scale / old_scale - 1) > SCALE_SLACK:
            self.network.rescale(scale)
            self._target.rescale(scale)
            for parameter in self.network.head.parameters():  # its gradient is for the old scale
                assert parameter.grad is not None
                parameter.grad.mul_(scale / old_scale)
        self._optimiser.step(learning_rate)
        torch._foreach_lerp_(self._target_parameters, self._weights, self._target_update)

    def _observe(self, parts: list[Tensor]) -> None:
        self.network.observe(parts)
        torch._foreach_copy_(*self._buffers)

    def state_dict(self) -> dict[str, Any]:
        """All but the online network, which is the agent's."""
        return {
            "target": self._target.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "updates": self.updates,
            "mean_square": self._mean_square,
            "best_rewards": self._best_rewards,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._target.load_state_dict(state["target"])
        self._optimiser.load_state_dict(state["optimiser"])
        self.updates, self._mean_square = state["updates"], state["mean_square"]
        self._best_rewards = state["best_rewards"]

"""Gradient updates from sampled windows."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.network import Perceptron, QNetwork
from qbeta_torch.errors import DivergedError
from qbeta_torch.learning.cap import ValueCap
from qbeta_torch.learning.follower import Follower
from qbeta_torch.learning.imitation import imitation_weights, margin_loss
from qbeta_torch.learning.objective import Loss, Objective
from qbeta_torch.learning.optimiser import Adam
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import LinearSchedule

SCALE_RATE = 0.01  # of the moving average that the value scale follows
SCALE_SLACK = 0.05  # how far that average may drift before the networks are rescaled
AVERAGED_SHARE = 0.1  # of the updates so far: the most that the average may span
OBSERVE_EVERY = 8  # updates between changes to the input statistics


class Pace(NamedTuple):
    """How a learner takes its steps."""

    learning_rate: LinearSchedule
    target_update: float = 1.0  # at 1 the default body needs no target network, which saves a pass
    optimiser: type[Adam] = Adam


class Learner:
    """Descends a subclass's `_loss`, with any target network trailing the online one."""

    def __init__(
        self,
        network: Any,
        pace: Pace,
        cap: ValueCap | None = None,
        companions: Sequence[QNetwork] = (),
        average: Follower | None = None,
        apart: Sequence[Tensor] = (),
    ) -> None:
        """`companions` are further networks that the loss depends on, and `apart` are weights that
        it does not train. `average` follows the network slowly.
        """
        self._trained = [network, *companions]
        self.network = network
        self.updates = 0
        self._learning_rate = pace.learning_rate
        self._device = network.scale.device
        self._cap = cap
        self._average, self._target = average, None
        # A user's dropout or batch norm must be off in the bootstraps, which takes a second pass.
        if pace.target_update < 1 or not isinstance(network.body, Perceptron):
            target = copy.deepcopy(network).eval().requires_grad_(False)
            self._target = Follower(target, network, pace.target_update)
        self._followers = [each for each in (self._target, average) if each]
        weights = [p for each in self._trained for p in each.parameters()]
        self._optimiser = pace.optimiser([p for p in weights if all(p is not o for o in apart)])
        self._mean_square = 0.0

    def update(self, windows: Windows, progress: float) -> dict[str, float]:
        """Take one gradient step, and return metrics of the batch."""
        inputs = [
            torch.from_numpy(part.reshape(-1, *part.shape[2:])).to(self._device)
            for part in windows.states.parts
        ]
        if self.updates % OBSERVE_EVERY == 0:
            self._observe(inputs)
        loss = self._loss(inputs, windows, progress)
        if not math.isfinite(loss.value.item()):
            raise DivergedError("The loss is not finite. A lower learner.learning_rate may help.")
        learning_rate = self._rate(progress)
        self._descend(loss, learning_rate)
        return loss.metrics | {"learning_rate": learning_rate}

    def _rate(self, progress: float) -> float:
        return self._learning_rate.at(progress)

    def _loss(self, inputs: list[Tensor], windows: Windows, progress: float) -> Loss:
        """`inputs` are the parts of the windows' states, as [(T + 1) B, …]."""
        raise NotImplementedError

    def _descend(self, loss: Loss, learning_rate: float) -> None:
        """The loss is divided by the targets' mean square, so that no step depends on units."""
        self.updates += 1
        rate, earlier = max(SCALE_RATE, 1 / self.updates), self._mean_square
        self._mean_square += rate * (loss.target_square - self._mean_square)
        if self._mean_square < 1e-30:  # no reward seen yet, so nothing to learn and no scale
            return
        # Dividing by a mean that holds this batch would shrink the steps of rare large rewards.
        weight = 1 / max(earlier, self._mean_square / 2)
        self._backward(loss, weight)
        scale, old_scale = math.sqrt(self._mean_square), self.network.scale.item()
        if abs(scale / old_scale - 1) > SCALE_SLACK:
            self.network.rescale(scale)
            for follower in self._followers:
                follower.network.rescale(scale)
        self._optimiser.step(learning_rate)
        if self._target:
            self._target.follow()
        if self._average:  # a short run must not be left with its first weights
            self._average.follow(least_rate=min(1 / (AVERAGED_SHARE * self.updates), 1))

    def _backward(self, loss: Loss, weight: float) -> None:
        (loss.value * weight).backward()  # as an argument, it would cost a second of imports

    def _observe(self, parts: list[Tensor]) -> None:
        for network in self._trained:
            network.observe(parts[: len(network.parts)])
        for follower in self._followers:
            follower.copy_statistics()

    def state_dict(self) -> dict[str, Any]:
        """All but the agent's own network, which is the average if there is one."""
        return {
            "online": self._average and self.network.state_dict(),
            "target": self._target and self._target.network.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "updates": self.updates,
            "mean_square": self._mean_square,
            "best_rewards": self._cap and self._cap.best_rewards,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self._average:
            self.network.load_state_dict(state["online"])
        if self._target:
            self._target.network.load_state_dict(state["target"])
        self._optimiser.load_state_dict(state["optimiser"])
        self.updates, self._mean_square = state["updates"], state["mean_square"]
        if self._cap:
            self._cap.best_rewards = state["best_rewards"]


class ValueLearner(Learner):
    """Trains a network that has a value for each choice."""

    def __init__(self, network: QNetwork, objective: Objective, pace: Pace, **more: Any) -> None:
        super().__init__(network, pace, **more)
        self._objective = objective

    def _loss(self, inputs: list[Tensor], windows: Windows, progress: float) -> Loss:
        network = self.network  # one pass serves the states and the next states
        can_start = torch.from_numpy(windows.states.can_start).to(self._device)
        shape = (*can_start.shape[:2], network.heads, -1)
        encoded = network.encode(inputs)
        q = network.q_from_outputs(network.values_to_train(encoded).view(shape), can_start)
        bootstraps = self._bootstraps(q.detach(), inputs, encoded, can_start)
        if self._cap:
            bootstraps = bootstraps.clamp(max=self._cap.highest_return(windows))
        loss = self._objective.loss(q, bootstraps, windows, progress)
        if (weights := imitation_weights(windows)) is not None:
            advised = np.asarray(windows.steps.advice).reshape(len(weights), -1)
            held = margin_loss(
                q.flatten(0, 1), advised, weights, network.choices, network.scale.item()
            )
            return loss._replace(value=loss.value + held)
        return loss

    def _bootstraps(
        self, q: Tensor, inputs: list[Tensor], encoded: Tensor, can_start: Tensor
    ) -> Tensor:
        """With several dimensions of actions, the choices' differences come from the average.

        Otherwise the noise that wins each dimension's maximum would add up to an overestimate.
        Their common level is still the newest, so that rewards flow back as fast.
        """
        bootstraps = self._target.q(inputs, encoded, can_start) if self._target else q
        if not self._average or math.prod(self.network.choices.shape) == 1:
            return bootstraps
        steady, allowed = self._average.q(inputs, encoded, can_start), can_start.unsqueeze(-2)
        lag = ((bootstraps - steady) * allowed).sum(-1, keepdim=True)
        return steady + lag / allowed.sum(-1, keepdim=True).clamp(min=1)

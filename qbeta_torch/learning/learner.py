"""Gradient updates from sampled windows."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.encoders import weights_of_codes
from qbeta_torch.agent.network import Perceptron, QNetwork
from qbeta_torch.errors import DivergedError
from qbeta_torch.learning.cap import ValueCap
from qbeta_torch.learning.follower import Follower
from qbeta_torch.learning.imitation import imitation_weights, margin_gradient
from qbeta_torch.learning.objective import Loss, Objective
from qbeta_torch.learning.optimiser import Adam
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import LinearSchedule

SCALE_RATE = 0.01  # of the moving average that the value scale follows
SCALE_SLACK = 0.05  # how far that average may drift before the networks are rescaled
AVERAGED_SHARE = 0.1  # of the updates so far: the most that the average may span
OBSERVE_EVERY = 8  # updates between changes to the input statistics

Inputs = Sequence[np.ndarray]
Metrics = dict[str, float]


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
        self._cap = cap
        self._average, self._target = average, None
        # A user's dropout or batch norm must be off in the bootstraps, which takes a second pass.
        if pace.target_update < 1 or not isinstance(network.body, Perceptron):
            target = copy.deepcopy(network).eval().requires_grad_(False)
            self._target = Follower(target, network, pace.target_update)
        self._followers = [each for each in (self._target, average) if each]
        weights = [p for each in self._trained for p in each.parameters()]
        self._optimiser = pace.optimiser([p for p in weights if all(p is not o for o in apart)])
        self._optimiser.quicken(weights_of_codes(network))
        self._mean_square = 0.0

    def weights(self) -> list[Tensor]:
        """Return all that it changes and that others use, in the networks' own memory."""
        networks = [*self._trained, *([self._average.network] if self._average else [])]
        return [each for network in networks for each in network.state_dict().values()]

    def learn(self, batches: Iterable[Windows], progress: float) -> Metrics:
        """Update from each batch, and return the metrics of the last."""
        metrics = {}
        for batch in batches:
            metrics = self.update(batch, progress)
        return metrics

    def update(self, windows: Windows, progress: float) -> Metrics:
        """Take one gradient step, and return metrics of the batch."""
        inputs = [part.reshape(-1, *part.shape[2:]) for part in windows.states.parts]
        if self.updates % OBSERVE_EVERY == 0:
            self._observe(inputs)
        loss = self._loss(inputs, windows, progress)
        of_companions = 0.0 if loss.of_companions is None else loss.of_companions.item()
        if not math.isfinite(loss.metrics["loss"] + of_companions):
            raise DivergedError("The loss is not finite. A lower learner.learning_rate may help.")
        learning_rate = self._rate(progress)
        self._descend(loss, learning_rate)
        return loss.metrics | {"learning_rate": learning_rate}

    def _rate(self, progress: float) -> float:
        return self._learning_rate.at(progress)

    def _loss(self, inputs: Inputs, windows: Windows, progress: float) -> Loss:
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
        """Give the weights the gradient of the last `_loss`, times `weight`."""
        raise NotImplementedError

    def _observe(self, inputs: Inputs) -> None:
        for network in self._trained:
            network.observe(network.tensors(inputs[: len(network.parts)]))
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
        if "lag" in state:  # a second core was a round ahead of the saved agent
            assign(self.weights(), state["lag"]["ahead"])


def assign(weights: Sequence[Tensor], arrays: Sequence[np.ndarray]) -> None:
    for weight, array in zip(weights, arrays, strict=True):
        weight.copy_(torch.from_numpy(array))


class ValueLearner(Learner):
    """Trains a network that has a value for each choice."""

    def __init__(self, network: QNetwork, objective: Objective, pace: Pace, **more: Any) -> None:
        super().__init__(network, pace, **more)
        self._objective = objective

    def _loss(self, inputs: Inputs, windows: Windows, progress: float) -> Loss:
        network, can_start = self.network, windows.states.can_start
        outputs, self._to_the_weights = network.to_train(inputs)  # of states and next states alike
        q = network.q_from_outputs(outputs, can_start)
        bootstraps = self._bootstraps(q, inputs, can_start)
        if self._cap:
            bootstraps = bootstraps.clip(max=self._cap.highest_return(windows))
        loss = self._objective.loss(q, bootstraps, windows, progress)
        if (weights := imitation_weights(windows)) is None:
            return loss
        advised = np.asarray(windows.steps.advice).reshape(len(weights), -1)
        q, scale = q.reshape(outputs.shape), network.scale.item()
        held = margin_gradient(q, advised, weights, network.choices, scale)
        return loss._replace(gradient=loss.gradient.reshape(held.shape) + held)

    def _backward(self, loss: Loss, weight: float) -> None:
        """q's gradient passes to the outputs as it is, as in advantage learning (Baird, 1995)."""
        self._to_the_weights(loss.gradient.reshape(-1, *loss.gradient.shape[-2:]) * weight)
        if loss.of_companions is not None:
            (loss.of_companions * weight).backward()

    def _bootstraps(self, q: np.ndarray, inputs: Inputs, can_start: np.ndarray) -> np.ndarray:
        """With several dimensions of actions, the choices' differences come from the average.

        Otherwise the noise that wins each dimension's maximum would add up to an overestimate.
        Their common level is still the newest, so that rewards flow back as fast.
        """

        def q_of(follower: Follower) -> np.ndarray:
            network: QNetwork = follower.network
            return network.q_from_outputs(network.infer(inputs), can_start)

        bootstraps = q_of(self._target) if self._target else q
        if not self._average or math.prod(self.network.choices.shape) == 1:
            return bootstraps
        steady, allowed = q_of(self._average), can_start[:, :, None]
        lag = ((bootstraps - steady) * allowed).sum(-1, keepdims=True)
        return np.asarray(steady + lag / allowed.sum(-1, keepdims=True, dtype=lag.dtype).clip(1))

"""Learning exact actions: the critic minimises the one loss, and the actor climbs it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.exact_policy import ExactPolicy
from qbeta_torch.agent.network import Perceptron
from qbeta_torch.agent.rewards import DENSE
from qbeta_torch.learning.action_values import action_targets
from qbeta_torch.learning.climbing import climbed, logits_gradient
from qbeta_torch.learning.foresight import foresight_gradient
from qbeta_torch.learning.imitation import imitation_weights, margin_gradient
from qbeta_torch.learning.learner import Inputs, Learner, Pace
from qbeta_torch.learning.leniency import with_lenient_ends
from qbeta_torch.learning.objective import Loss, squared_error
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import LinearSchedule

ACTOR_RATE = 0.5  # the actor's step size, beside the critic's
SMOOTHING = 0.2  # noise on the amounts in a bootstrap, which hides narrow peaks (as in TD3)
FINE_SMOOTHING = 0.1  # for goals, which often are narrow peaks
# A pull on the amounts, like that of SAC's entropy. At a bound, a policy has no feedback left.
RESTRAINT = LinearSchedule(0.2, 0.0, 0.9)
FORESIGHT = 0.1  # the size of the changes that a critic predicts, beside that of its values
SECOND_READY = 200  # the updates that the second critic gets before it is consulted
STEADY = 0.5  # the share of a run before the step size, λ and the smoothing begin to fall


class Caution(NamedTuple):
    """How one update guards against the critic's errors."""

    pessimism: float  # from the mean of two critics at 0, to the lesser at 1
    uncorrected: float  # λ
    smoothing: float
    restraint: float
    severity: float  # how far the penalty for a fall has grown, from 0 to 1


class ActorCriticLearner(Learner):
    """A bootstrap takes the best option.

    A run is *at risk* where a mistake ends the episode, or where the actor has many amounts in
    which to find the critic's errors. Then a bootstrap takes the lesser of two critics (Fujimoto
    et al., 2018), and λ and the smoothing never fade. With goals it takes their mean, since the
    lesser would drown the faint values of far ones. Where rewards are *flat*, with few distinct
    values, a lone critic overrates the plateau and the policy slides off it. There the bootstrap
    moves from the mean, which lets the first rewards spread, to the lesser.
    """

    def __init__(
        self,
        policy: ExactPolicy,
        gamma: float,
        uncorrected: LinearSchedule,
        pace: Pace,
        rng: np.random.Generator,
        **more: Any,
    ) -> None:
        self._policy, self._gamma, self._uncorrected, self._rng = policy, gamma, uncorrected, rng
        self._actor = list[Tensor](policy.network.actor.parameters())
        super().__init__(policy.network, pace, apart=self._actor, **more)
        self._actor_optimiser = pace.optimiser(self._actor)
        self._falls = 0  # replayed ends that were worse than going on, less those that were better
        self._second_for = 0  # the updates in a row that have trained the second critic
        self._trailing = self._target.network if self._target else policy.network

    def update(self, windows: Windows, progress: float) -> dict[str, float]:
        metrics = super().update(windows, progress)
        self._actor_optimiser.step(ACTOR_RATE * metrics["learning_rate"])
        return metrics

    def _rate(self, progress: float) -> float:
        return super()._rate(_late(progress))

    def _caution(self, windows: Windows, progress: float) -> Caution:
        at_risk = self._falls > 0 or self.network.has_many_amounts
        has_goals, rewards = bool(self.network.goal_inputs), windows.steps.reward[windows.valid]
        is_flat = len(np.unique(rewards)) < DENSE * len(rewards)
        self._second_for = self._second_for + 1 if at_risk or has_goals or is_flat else 0
        early, settled = min(progress / STEADY, 1.0), 0.0 if at_risk else _late(progress)
        return Caution(
            pessimism=0.0 if has_goals else 1.0 if at_risk else early,
            uncorrected=self._uncorrected.at(settled),
            smoothing=(1 - settled) * (FINE_SMOOTHING if has_goals else SMOOTHING),
            restraint=0.0 if has_goals else RESTRAINT.at(progress),
            severity=1.0 if is_flat else early,
        )

    def _loss(self, inputs: Inputs, windows: Windows, progress: float) -> Loss:
        actions, network, (length, count) = self._policy.actions, self.network, windows.valid.shape
        self._features = network.features(network.tensors(inputs), to_train=True)
        caution, advised = self._caution(windows, progress), imitation_weights(windows)
        v = self._improve(inputs, windows, advised, caution)[count:]
        last_rewards = windows.steps.reward[windows.steps.terminated & windows.valid]
        self._falls += int(np.sign(v.mean() - last_rewards).sum())
        if len(last_rewards):
            windows = with_lenient_ends(windows, v.mean(), caution.severity)
        # Exact actions never repeat, so the corrected trace is 0, and q of the next action cancels.
        v, zero = v.reshape(length, count, 1), np.zeros((length, count, 1), np.float32)
        targets, trace = action_targets(v, zero, zero, windows, self._gamma, caution.uncorrected)

        taken = _rows(windows.steps.action)
        shares = network.choices.shares(actions.choice(taken))
        rows = self._features.numpy(force=True)[:-count], actions.amounts(taken)
        self._passes = []
        # The first critic comes last, and so its errors are the ones reported.
        for critic in [network.second] * bool(self._second_for) + [network.critic]:
            outputs, backward = critic.on_arrays(*rows)
            found = np.einsum("ij,ij->i", outputs[:, 0], shares)
            loss = squared_error(found, targets, windows.valid, trace)
            gradient = self._aids_gradient(outputs, windows, advised, progress)
            gradient[:, 0] += loss.gradient[:, None] * shares
            self._passes.append((backward, gradient))
        return loss

    def _aids_gradient(
        self, outputs: np.ndarray, windows: Windows, weights: np.ndarray | None, progress: float
    ) -> np.ndarray:
        """Return the gradient of what a critic learns beside the values. It ends at 0."""
        actions, network, gradient = self._policy.actions, self.network, np.zeros_like(outputs)
        foreseen = outputs[:, 1:].reshape(len(outputs), -1)
        if network.foreseen:
            size = FORESIGHT * (1 - _late(progress)) * math.sqrt(self._mean_square)
            found = foresight_gradient(foreseen, windows, network.foreseen, size)
            gradient[:, 1:] = found.reshape(outputs[:, 1:].shape)
        if actions.width and weights is not None:
            advised = network.choices.flags(actions.choice(_rows(windows.steps.advice)))
            q, scale = outputs[:, :1], network.scale.item()
            gradient[:, :1] = margin_gradient(q, advised, weights, network.choices, scale)
        return gradient

    def _backward(self, loss: Loss, weight: float) -> None:
        features = self._features
        found = [
            backward(gradient * weight, to_weights=True, to_inputs=features.requires_grad)
            for backward, gradient in self._passes
        ]
        if features.requires_grad:
            of_features = torch.from_numpy(np.sum(found, 0)[:, : features.shape[1]]).to(features)
            (features[: len(of_features)] * of_features).sum().backward()

    def _improve(
        self,
        inputs: Inputs,
        windows: Windows,
        weights: np.ndarray | None,
        caution: Caution,
    ) -> np.ndarray:
        """Give the actor its gradient, and return each state's value.

        One pass of the trailing critic over the actor's amounts serves both. `weights` are
        those of any advice.
        """
        features, trailing = self._features.numpy(force=True), self._trailing
        logits, to_the_actor = self.network.actor.on_arrays(features)
        if self._features.requires_grad or not isinstance(trailing.body, Perceptron):
            with torch.no_grad():
                features = trailing.features(trailing.tensors(inputs)).numpy(force=True)
        states = windows.states.mapped(lambda each: each.reshape(-1, *each.shape[2:]))
        noise = self._rng.standard_normal(logits[:, 0].shape, np.float32)
        probe = (np.tanh(logits[:, 0]) + caution.smoothing * noise).clip(-1, 1)
        q, to_the_probe = trailing.critic.on_arrays(features, probe)
        aim = climbed(q, states.action_mask, trailing.choices) / trailing.scale.item()
        slope = to_the_probe(aim, to_weights=False, to_inputs=True)[:, features.shape[1] :]
        advice = None
        if weights is not None:
            advice = self._policy.actions.amounts(_rows(windows.steps.advice)), weights
        gradient = logits_gradient(logits[:, 0], slope, caution.restraint, advice)
        to_the_actor(gradient[:, None], to_weights=True, to_inputs=False)

        values = self._policy.option_values(features, states, q, trailing.critic)
        if self._second_for > SECOND_READY:
            q = trailing.second.on_arrays(features, probe).values
            second = self._policy.option_values(features, states, q, trailing.second)
            values = (values + second - caution.pessimism * np.abs(values - second)) / 2
        v = np.where(states.can_start, values, -np.inf).max(1)
        return np.asarray(v.clip(max=self._cap.highest_return(windows)) if self._cap else v)

    def state_dict(self) -> dict[str, Any]:
        own = {"actor": self._actor_optimiser.state_dict(), "rng": self._rng.bit_generator.state}
        caution = {"falls": self._falls, "second_for": self._second_for}
        return super().state_dict() | own | caution

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._actor_optimiser.load_state_dict(state["actor"])
        self._rng.bit_generator.state = state["rng"]
        self._falls, self._second_for = state["falls"], state["second_for"]


def _late(progress: float) -> float:
    return max(progress - STEADY, 0) / (1 - STEADY)


def _rows(actions: Any) -> np.ndarray:
    return np.asarray(actions.reshape(-1, actions.shape[2]))

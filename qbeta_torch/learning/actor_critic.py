"""Learning exact actions: the critics minimise the one loss, and the actor climbs them."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.actor_critic import GAIN
from qbeta_torch.agent.choices import TINY
from qbeta_torch.agent.exact_policy import ExactPolicy
from qbeta_torch.learning.action_values import action_loss
from qbeta_torch.learning.imitation import imitation_weights, margin_loss
from qbeta_torch.learning.learner import Learner, Pace
from qbeta_torch.learning.objective import Loss
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import LinearSchedule

ACTOR_RATE = 0.5  # the actor's step size, beside the critics'
SMOOTHING = 0.1  # noise on the amounts in a bootstrap, which hides narrow peaks (as in TD3)
SATURATION = 1e-3  # the cost of a squared logit, which keeps the tanh from going flat
IMITATION = 4.0  # the most that a squared distance from advised amounts costs
PESSIMISM = 0.5  # of the way from the critics' mean to the lesser of them
STEADY = 0.5  # the share of a run before the step size, λ and the caution begin to fall


class ActorCriticLearner(Learner):
    """A bootstrap leans to the lesser critic (Fujimoto et al., 2018), and takes the best option."""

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
        self._trailing = replace(policy, network=self._target.network) if self._target else policy

    def update(self, windows: Windows, progress: float) -> dict[str, float]:
        metrics = super().update(windows, max(progress - STEADY, 0) / (1 - STEADY))
        self._actor_loss(windows).backward(inputs=self._actor)
        self._actor_optimiser.step(ACTOR_RATE * metrics["learning_rate"])
        return metrics

    def _loss(self, inputs: list[Tensor], windows: Windows, progress: float) -> Loss:
        policy, network, (length, count) = self._policy, self.network, windows.valid.shape
        features = network.features([each[:-count] for each in inputs], to_train=True)
        self._features = features.detach()
        taken = np.asarray(windows.steps.action).reshape(length * count, -1)
        q = policy.choice_values(features, taken)
        # Where a mistake ends the episode, caution is what keeps the policy off the brink.
        settled = 0.0 if self._falls > 0 else progress
        v = self._bootstraps([each[count:] for each in inputs], windows, 1 - settled)
        last_rewards = windows.steps.reward[windows.steps.terminated & windows.valid]
        self._falls += int(np.sign(v.mean() - last_rewards).sum())
        # Exact actions never repeat, so the corrected trace is 0, and q of the next action cancels.
        v, zero = v.reshape(length, count, 1).repeat(2, 2), np.zeros((length, count, 2), np.float32)
        values = policy.value(q, policy.actions.choice(taken))
        uncorrected = self._uncorrected.at(settled)
        loss = action_loss(values, v, zero, zero, windows, self._gamma, uncorrected)
        if policy.actions.width and (weights := imitation_weights(windows)) is not None:
            advised = network.choices.flags(policy.actions.choice(self._advice(windows)))
            held = margin_loss(q, advised, weights, network.choices, network.scale.item())
            return loss._replace(value=loss.value + held)
        return loss

    def _advice(self, windows: Windows) -> np.ndarray:
        return np.asarray(windows.steps.advice).reshape(windows.valid.size, -1)

    @torch.no_grad()
    def _bootstraps(self, inputs: list[Tensor], windows: Windows, caution: float) -> np.ndarray:
        """`caution` scales the smoothing and the pessimism, which both lower the values."""
        states = windows.states.mapped(lambda each: each[1:].reshape(-1, *each.shape[2:]))
        features = self._trailing.network.features(inputs)
        shape = (len(features), len(self._policy.actions.real))
        noise = self._rng.normal(0, caution * SMOOTHING, shape)
        q = self._trailing.option_values(features, states, torch.from_numpy(noise).to(features))
        # A cap bounds overestimates too, and without drowning the faint values of far rewards.
        low = q.mean(1).lerp(q.amin(1), 0 if self._cap else caution * PESSIMISM)
        v = np.where(states.can_start, low.numpy(force=True), -np.inf).max(1)
        return np.minimum(v, self._cap.highest_return(windows)) if self._cap else v

    def _actor_loss(self, windows: Windows) -> Tensor:
        """The gradient of q in the amounts is divided by its own size, so it has no units.

        Each state's counts by the root of its size, so that those far from any reward count too.
        """
        network, features = self._policy.network, self._features
        logits = network.logits(features)
        amounts = logits.tanh()
        probe = amounts.detach().requires_grad_()
        critic = (network.first, network.second)[self.updates % 2]
        q = critic.values(torch.cat([features, GAIN * probe], 1), frozen=True)[:, 0]
        if (masks := windows.states.action_mask) is not None:
            allowed = torch.from_numpy(masks[:-1]).flatten(0, 1).to(q.device)
            q = network.choices.grouped(q.where(allowed, -torch.inf)).amax(-1)
        (slope,) = torch.autograd.grad(q.sum(), probe)
        slope = slope / network.scale
        slope = slope / (slope.square().mean(1, keepdim=True) + TINY) ** 0.25
        slope = slope / (slope.square().mean() + TINY).sqrt()
        loss = (SATURATION * logits.square() - amounts * slope).mean()
        if (weights := imitation_weights(windows)) is not None:
            advised = torch.from_numpy(self._policy.actions.amounts(self._advice(windows))).to(loss)
            distances = (amounts - advised).square().mean(1)
            return loss + IMITATION * distances @ torch.from_numpy(weights).to(loss)
        return loss

    def state_dict(self) -> dict[str, Any]:
        own = {"actor": self._actor_optimiser.state_dict(), "rng": self._rng.bit_generator.state}
        return super().state_dict() | own | {"falls": self._falls}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._actor_optimiser.load_state_dict(state["actor"])
        self._rng.bit_generator.state, self._falls = state["rng"], state["falls"]

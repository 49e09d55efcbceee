"""Exact actions: the learned policy is one option, beside any of the user's own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.actor_critic import ActorCritic
from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.policy import Policy
from qbeta_torch.agent.states import States
from qbeta_torch.domains.actions import Masks
from qbeta_torch.domains.exact import ExactActions
from qbeta_torch.domains.spaces import Observations, take
from qbeta_torch.errors import DivergedError
from qbeta_torch.options.repeat import learned_policies


@dataclass
class ExactPolicy(Policy):
    """At β = 1 an option is worth as much as the action that it would take, so the critics value
    them all. Each of the user's options is asked once in each state, for its *proposal*.
    """

    network: ActorCritic  # type: ignore[assignment]
    actions: ExactActions

    @cached_property
    def own(self) -> int:
        """The number of the option that is the learned policy."""
        return learned_policies(self.options)[0]

    @property
    def choices(self) -> Choices:
        return Choices(len(self.options))

    def completed(
        self, states: States, observations: Observations, masks: Masks, rng: np.random.Generator
    ) -> States:
        size, options = states.can_start.shape
        if self.actions.width:
            allowed = np.tile(self.actions.exists, (size, 1)) if masks is None else masks
            states = states._replace(action_mask=allowed)
        if options == 1:
            return states
        asked = states.can_start | (states.end_probability < 1)
        asked[:, self.own] = False
        rows, columns = asked.nonzero()
        proposals = self.actions.empty(size * options).reshape(size, options, -1)
        some = None if masks is None else masks[rows]
        proposals[asked] = self.options.act(take(observations, rows), columns, rng, some)
        return states._replace(proposals=proposals)

    @torch.no_grad()
    def option_values(self, features: Tensor, states: States, noise: Any = None) -> Tensor:
        """Return [N, critics, options]. `noise` is added to the learned policy's amounts."""
        amounts = self.network.logits(features).tanh()
        q = self.network.q(features, amounts if noise is None else (amounts + noise).clamp(-1, 1))
        values = [self.value(q, self._best(q, states.action_mask))] * len(self.options)
        for option in range(len(values)):
            if states.proposals is not None and option != self.own:
                values[option] = self.action_values(features, states.proposals[:, option])
        return torch.stack(values, 2)

    def choice_values(self, features: Tensor, actions: np.ndarray) -> Tensor:
        """Return [N, critics, choices], for the actions' amounts with any finite parts."""
        amounts = torch.from_numpy(self.actions.amounts(actions)).to(features.device)
        return self.network.q(features, amounts)

    def action_values(self, features: Tensor, actions: np.ndarray) -> Tensor:
        """Return [N, critics]."""
        return self.value(self.choice_values(features, actions), self.actions.choice(actions))

    def advice(self, observations: Observations, masks: Masks, actions: np.ndarray) -> np.ndarray:
        return actions

    def values(self, states: States, rows: Any = slice(None)) -> np.ndarray:
        states = states.at(rows)
        values = self.option_values(self._features(states), states)
        return values.mean(1, keepdim=True).numpy(force=True)

    @torch.no_grad()
    def values_of(self, states: States, actions: np.ndarray, head: int) -> np.ndarray:
        return self.action_values(self._features(states), actions).mean(1).numpy(force=True)

    def choose(
        self,
        states: States,
        rows: np.ndarray,
        epsilon: float,
        rng: np.random.Generator,
        progress: float,
        head: int = 0,
    ) -> np.ndarray:
        if len(self.options) == 1 or not len(rows):
            return np.zeros(len(rows), np.int64)
        allowed = states.can_start[rows]
        best = np.where(allowed, self.values(states, rows)[:, 0], -np.inf).argmax(1)
        return np.where(rng.random(len(rows)) < epsilon, self.choices.uniform(allowed, rng), best)

    @torch.no_grad()
    def follow(
        self,
        observations: Observations,
        masks: Masks,
        states: States,
        running: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        features = self._features(states)
        amounts = self.network.logits(features).tanh()
        if not amounts.isfinite().all():
            raise DivergedError("The network's actions are not finite.")
        choice = np.zeros(len(running), np.int64)
        if self.actions.width:
            choice = self._best(self.network.q(features, amounts), states.action_mask)
        actions = self.actions.joined(choice, amounts.numpy(force=True))
        if states.proposals is not None:
            others = np.flatnonzero(running != self.own)
            actions[others] = states.proposals[others, running[others]]
        return actions

    @torch.no_grad()
    def _features(self, states: States) -> Tensor:
        device = self.network.scale.device
        return self.network.features([torch.from_numpy(part).to(device) for part in states.parts])

    def _best(self, q: Tensor, masks: Masks) -> np.ndarray:
        """Return the choice of finite parts that the critics value most."""
        scores = q.mean(1).numpy(force=True)
        return self.network.choices.best(
            scores if masks is None else np.where(masks, scores, -np.inf)
        )

    def value(self, q: Tensor, choice: np.ndarray) -> Tensor:
        if not self.actions.width:
            return q[..., 0]
        for_both = torch.from_numpy(choice[:, None].repeat(2, 1)).to(q.device)
        return self.network.choices.value(q, for_both)

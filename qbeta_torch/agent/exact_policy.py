"""Exact actions: the learned policy is one option, beside any of the user's own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from qbeta_torch.agent.actor_critic import ActorCritic
from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.critic import Critic
from qbeta_torch.agent.policy import Policy
from qbeta_torch.agent.states import States
from qbeta_torch.domains.actions import Masks
from qbeta_torch.domains.exact import ExactActions
from qbeta_torch.domains.spaces import Observations, take
from qbeta_torch.errors import DivergedError
from qbeta_torch.options.repeat import learned_policies


@dataclass
class ExactPolicy(Policy):
    """At β = 1 an option is worth as much as the action that it would take, so the critic values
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

    def option_values(
        self, features: np.ndarray, states: States, q: np.ndarray, critic: Critic
    ) -> np.ndarray:
        """Return [N, options]. `q` is what the critic gives for the learned policy's amounts."""
        best = (
            self._picked(q, self._best(q, states.action_mask)) if self.actions.width else q[:, 0, 0]
        )
        values = best[:, None].repeat(len(self.options), 1)
        for option in range(len(self.options)):
            if states.proposals is not None and option != self.own:
                values[:, option] = self._valued(features, states.proposals[:, option], critic)
        return values

    def _valued(self, features: np.ndarray, actions: np.ndarray, critic: Critic) -> np.ndarray:
        q = critic.on_arrays(features, self.actions.amounts(actions)).values
        return self._picked(q, self.actions.choice(actions))

    def advice(self, observations: Observations, masks: Masks, actions: np.ndarray) -> np.ndarray:
        return actions

    def values(self, states: States, rows: Any = slice(None)) -> np.ndarray:
        states, critic = states.at(rows), self.network.critic
        features = self._features(states)
        q = critic.on_arrays(features, self._amounts(features)).values
        return self.option_values(features, states, q, critic)[:, None]

    def values_of(self, states: States, actions: np.ndarray, head: int) -> np.ndarray:
        return self._valued(self._features(states), actions, self.network.critic)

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

    def follow(
        self,
        observations: Observations,
        masks: Masks,
        states: States,
        running: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        features = self._features(states)
        amounts, choice = self._amounts(features), np.zeros(len(running), np.int64)
        if not np.isfinite(amounts).all():
            raise DivergedError("The network's actions are not finite.")
        if self.actions.width:
            q = self.network.critic.on_arrays(features, amounts).values
            choice = self._best(q, states.action_mask)
        actions = self.actions.joined(choice, amounts)
        if states.proposals is not None:
            others = np.flatnonzero(running != self.own)
            actions[others] = states.proposals[others, running[others]]
        return actions

    @torch.no_grad()
    def _features(self, states: States) -> np.ndarray:
        device = self.network.scale.device
        parts = [torch.from_numpy(part).to(device) for part in states.parts]
        return self.network.features(parts).numpy(force=True)

    def _amounts(self, features: np.ndarray) -> np.ndarray:
        return np.asarray(np.tanh(self.network.actor.on_arrays(features).values[:, 0]))

    def _best(self, q: np.ndarray, masks: Masks) -> np.ndarray:
        """Return the choice of finite parts that the critic values most."""
        scores = q[:, 0] if masks is None else np.where(masks, q[:, 0], -np.inf)
        return self.network.choices.best(scores)

    def _picked(self, q: np.ndarray, choice: np.ndarray) -> np.ndarray:
        return np.asarray(self.network.choices.picked(q[:, 0], choice).mean(1))

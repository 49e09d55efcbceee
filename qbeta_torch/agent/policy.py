"""A Q network with its options: values, choices and actions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbeta_torch.agent.choices import Choices, status
from qbeta_torch.agent.memory import Memory
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.states import StateBuilder, States
from qbeta_torch.domains.actions import Actions, Masks
from qbeta_torch.domains.spaces import Observations, take
from qbeta_torch.errors import DivergedError, InputError, brief
from qbeta_torch.options.option_set import OptionSet
from qbeta_torch.options.repeat import LearnedPolicy, RepeatAction
from qbeta_torch.options.terminations import termination
from qbeta_torch.schedules import ZERO, LinearSchedule


@dataclass
class Policy:
    """How options are chosen and run. Training and evaluation both act through it."""

    network: QNetwork
    describe: StateBuilder
    actions: Actions
    greedy: bool  # μ; else uniform
    temperature: LinearSchedule = ZERO  # above 0, a greedy μ is soft
    memories: Sequence[Memory] = ()  # each adds one part to the network's inputs
    enforces_masks: bool = True

    @property
    def options(self) -> OptionSet:
        return self.describe.options

    @property
    def choices(self) -> Choices:
        return self.network.choices

    @property
    def names_its_choices(self) -> bool:
        """A joint action is no one option, and a learned policy alone is no choice."""
        return not self.choices.shape and not isinstance(self.options, LearnedPolicy)

    def arrive(self, observations: Observations, masks: Masks, rng: np.random.Generator) -> States:
        """Return all that is needed of these states, to act in them and to learn."""
        return self.completed(self.describe(observations, masks), observations, masks, rng)

    def completed(
        self, states: States, observations: Observations, masks: Masks, rng: np.random.Generator
    ) -> States:
        """Add what only this kind of policy needs."""
        return states

    def values(self, states: States, rows: Any = slice(None)) -> np.ndarray:
        """Return q, as [N, heads, options]."""
        outputs = self.network.infer([part[rows] for part in states.parts])
        return self.network.q_from_outputs(outputs, states.can_start[rows])

    def values_of(self, states: States, actions: np.ndarray, head: int) -> np.ndarray:
        """Return the value of each action, which is that of the shortest option that repeats it."""
        ends = {
            first: options.ends
            for first in range(len(self.options))
            for options, place in [self.options.locate(first)]
            if place == 0 and isinstance(options, RepeatAction) and np.ndim(options.ends) == 0
        }
        if not ends:
            raise InputError(
                f"This agent has values only for its options {brief(self.options.names)}. To learn "
                "those of actions, add 'actions' to its options."
            )
        first = max(ends, key=lambda option: float(ends[option]))
        return np.asarray(
            self.choices.picked(self.values(states)[:, head], first + actions).mean(1)
        )

    def advice(self, observations: Observations, masks: Masks, actions: np.ndarray) -> np.ndarray:
        """Return advised actions as replay keeps them: flags on the choices that take them."""
        if self.choices.shape:
            return self.choices.flags(actions)
        if not self.options.reports_policy.any():
            return np.zeros((len(actions), len(self.options)), bool)
        return self.options.chances(observations, masks, actions) > 0.5

    def choose(
        self,
        states: States,
        rows: np.ndarray,
        epsilon: float,
        rng: np.random.Generator,
        progress: float,
        head: int = 0,
    ) -> np.ndarray:
        """Draw from μ for each of `rows` or, with chance ε, among the options that can start."""
        explores = rng.random(len(rows)) < (epsilon if self.greedy else np.inf)
        chosen = np.empty((len(rows), *self.choices.shape), np.int64)
        if len(exploring := rows[explores]):
            chosen[explores] = self.choices.uniform(states.can_start[exploring], rng)
        if len(exploiting := rows[~explores]):
            # The outputs' gaps may be wider than q's, which changes nothing in μ.
            outputs = self.network.infer([part[exploiting] for part in states.parts])[:, head]
            if not np.isfinite(outputs).all():
                raise DivergedError("The network's values are not finite.")
            allowed, temperature = states.can_start[exploiting], self.temperature.at(progress)
            chosen[~explores], _ = self.choices.draw(outputs, allowed, temperature, rng)
        return chosen

    def follow(
        self,
        observations: Observations,
        masks: Masks,
        states: States,
        running: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Return the running options' own actions."""
        return self.options.act(observations, running, rng, masks)

    def act(
        self,
        observations: Observations,
        action_masks: Masks,
        states: States,
        running: np.ndarray,
        epsilon_opt: float,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the actions, and which of them are noise."""
        actions = self.follow(observations, action_masks, states, running, rng)
        if action_masks is not None and self.enforces_masks:
            for row in np.flatnonzero(~self.actions.allowed(actions, action_masks))[:1]:
                raise InputError(
                    f"Option {self.options.names[status(running)[row]]!r} took action "
                    f"{self.actions.to_env(actions[row])} in state "
                    f"{brief(take(observations, row))}, "
                    "which the environment's mask forbids. To see the mask, give its act and "
                    "can_start an argument action_mask."
                )
        noisy = rng.random(len(running)) < epsilon_opt
        if count := np.count_nonzero(noisy):
            masks = None if action_masks is None else action_masks[noisy]
            actions[noisy] = self.actions.uniform(int(count), masks, rng)
        return actions, noisy

    def sample_ends(
        self, states: States, running: np.ndarray, early: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw whether each running option stops in the state that it arrived in."""
        given, picked = np.maximum(running, 0), self.choices.picked
        own = picked(states.end_probability, given).max(1) * (status(running) >= 0)
        early = np.array(early, float, ndmin=2)
        if early.shape[1] > 1:  # one chance for each option
            early = picked(np.broadcast_to(early, states.can_start.shape), given)
        return rng.random(len(running)) < termination(own, early[:, 0])

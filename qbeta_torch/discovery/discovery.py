"""A discovery method says what is rewarded. The options that seek it are learned here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.behaviour import Moment
from qbeta_torch.agent.choices import TINY
from qbeta_torch.agent.features import Features
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.parts import Part
from qbeta_torch.errors import InputError, brief
from qbeta_torch.learning.action_values import ActionObjective
from qbeta_torch.learning.learner import Learner, Pace, ValueLearner
from qbeta_torch.learning.optimiser import Adam
from qbeta_torch.replay.records import Windows
from qbeta_torch.replay.sampler import Sampler
from qbeta_torch.schedules import LinearSchedule

NOISE = 0.05  # the chance of a uniform action, which keeps every probability above 0
TEMPERATURE = 0.5  # of an option's policy


@dataclass(frozen=True)
class DiscoveryContext:
    """What a run gives a discovery method."""

    parts: Sequence[Part]  # of an observation
    new_network: Callable[[int], QNetwork]  # of action values, for that many options
    sampler: Sampler
    gamma: float
    learning_rate: float
    target_update: float
    optimiser: type[Adam]
    rng: np.random.Generator
    actions: Actions


class Transitions:
    """N steps from the replay buffer, each of which arrived in a state that is not terminal."""

    def __init__(self, windows: Windows, encode: Callable[[list[np.ndarray]], Tensor]) -> None:
        self.windows, self._encode = windows, encode
        self.arrived = windows.valid & ~windows.steps.terminated

    @cached_property
    def before(self) -> Tensor:
        """[N, features]: the observations that the steps left, standardised.

        Categories are one-hot, and a part of more than 2,048 numbers is cut to that many sums.
        """
        return self._encode([part[:-1][self.arrived] for part in self.windows.states.parts])

    @cached_property
    def after(self) -> Tensor:
        """[N, features]: the observations that they arrived in."""
        return self._encode([part[1:][self.arrived] for part in self.windows.states.parts])

    @cached_property
    def actions(self) -> Tensor:
        """The actions, as indices from 0: [N] or, if they are factored, [N, dimensions]."""
        assert self.windows.steps.action is not None
        return torch.from_numpy(self.windows.steps.action[self.arrived]).long()


class Discovery:
    """The base class of discovery methods: define `rewards` and, if it needs any learning, `learn`.

    Each option has action values of its own, which share nothing with the task's. They are learned
    by Retrace from the same buffer, and the option acts by a softmax over them.

    A subclass may set `count`, the number of options, and `name`, for TensorBoard. `self.features`
    is the width of an observation, `self.action_sizes` lists the number of actions or of each
    dimension's levels, and `self.rng` is the generator to draw from.
    """

    #: Shown in TensorBoard. The class's name if empty.
    name: str = ""
    #: How many options it discovers.
    count: int = 1
    #: Its own steps earn it updates, and so does this share of all others.
    others_steps: float = 0.15

    def __init__(self, context: DiscoveryContext) -> None:
        self.name = self.name or type(self).__name__
        self.context, self.rng = context, context.rng
        self.option_sampler = context.sampler
        self.option_learner = self._new_learner(context.new_network(self.count))
        self.option_network = self.option_learner.network
        self.option_features = Features(context.parts)
        choices = self.option_network.choices
        #: The width of `Transitions.before` and `Transitions.after`.
        self.features = self.option_features.width
        #: How many actions there are or, if they are factored, how many levels in each dimension.
        self.action_sizes = list(getattr(choices, "sizes", [choices.width]))

    def rewards(self, steps: Transitions) -> Any:
        """Return each step's intrinsic reward, as [N] or [N, count]. Any scale will do."""
        raise NotImplementedError

    def learn(self, steps: Transitions) -> dict[str, float] | None:
        """Update the method's own models. Any numbers returned go to TensorBoard."""

    def act(
        self, now: Moment, rows: np.ndarray, options: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the actions of `options` in `rows`, and the probabilities that they had."""
        network, choices = self.option_network, self.option_network.choices
        values = network.infer([part[rows] for part in now.states.parts[: len(network.parts)]])
        values = values[np.arange(len(rows)), options]
        allowed = self._allowed(None if now.action_masks is None else now.action_masks[rows], rows)
        levels, chances = choices.draw(values, allowed, TEMPERATURE, rng, NOISE)
        return self.context.actions.from_levels(levels), chances.clip(TINY)

    def update(self, progress: float) -> dict[str, float]:
        """Learn from one batch, and return metrics of it."""
        windows = self._sample(progress)
        assert windows.steps.action is not None
        levels = self.context.actions.to_levels(windows.steps.action)
        windows = windows._replace(steps=windows.steps._replace(action=levels, imitation=None))
        states, steps = windows.states, Transitions(windows, self.option_features)
        rewards, metrics = np.zeros((*windows.valid.shape, self.count), np.float32), {}
        if count := np.count_nonzero(steps.arrived):
            with torch.no_grad():
                rewards[steps.arrived] = self._checked(self.rewards(steps), int(count))
            metrics = dict(self.learn(steps) or {})
        rewards += self._bonus(windows, progress)
        # To this learner the choices are actions, and masks are their initiation sets.
        states = states._replace(
            parts=states.parts[: len(self.option_network.parts)],
            can_start=self._allowed(states.action_mask, states.can_start[..., 0]),
        )
        windows = windows._replace(states=states, steps=windows.steps._replace(reward=rewards))
        learned = self.option_learner.update(windows, progress)
        metrics |= {name: learned[name] for name in ("loss", "mean_value")}
        return {f"{self.name}_{name}": float(value) for name, value in metrics.items()}

    def state_dict(self) -> dict[str, Any]:
        """Return what resuming needs: by default, the state of every attribute that has one."""
        states = {name: part.state_dict() for name, part in self._parts_with_state().items()}
        return states | {"rng": self.rng.bit_generator.state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` returned."""
        for name, part in self._parts_with_state().items():
            if name in state:
                part.load_state_dict(state[name])
        self.rng.bit_generator.state = state.get("rng", self.rng.bit_generator.state)

    def _parts_with_state(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if hasattr(part, "state_dict")}

    def _new_learner(self, network: QNetwork) -> Learner:
        """It learns the values of the policy that it explores with."""
        context, soft = self.context, LinearSchedule(TEMPERATURE, TEMPERATURE)
        rate = LinearSchedule(context.learning_rate, context.learning_rate)
        objective = ActionObjective(context.gamma, network.choices, soft)
        return ValueLearner(
            network, objective, Pace(rate, context.target_update, context.optimiser)
        )

    def _sample(self, progress: float) -> Windows:
        return self.option_sampler.sample(progress)

    def _bonus(self, windows: Windows, progress: float) -> Any:
        """Return a reward that terminal steps can earn too, as [T, B, 1] or a number."""
        return 0.0

    def _allowed(self, masks: np.ndarray | None, like: np.ndarray) -> np.ndarray:
        exists = self.option_network.choices.exists()
        if masks is None:
            return np.full((*like.shape, len(exists)), exists)
        return self.context.actions.level_masks(masks)

    def _checked(self, given: Any, count: int) -> np.ndarray:
        rewards = np.asarray(given.cpu() if isinstance(given, Tensor) else given, np.float32)
        if rewards.shape not in ((count,), (count, self.count)) or not np.isfinite(rewards).all():
            raise InputError(
                f"{type(self).__name__}.rewards returned {brief(rewards)}. Expected finite numbers "
                f"of shape ({count},) or ({count}, {self.count})."
            )
        return rewards.reshape(count, -1)

"""Behaviour rules: how options are chosen, run and stopped while training.

Q(β)'s fixed point does not depend on these, as long as every state-option pair is still tried.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qbeta_torch.agent.policy import Policy
from qbeta_torch.agent.rewards import RewardHistory
from qbeta_torch.agent.states import States
from qbeta_torch.domains.spaces import Observations, take
from qbeta_torch.errors import InputError
from qbeta_torch.options.terminations import StopChance, stop_chance
from qbeta_torch.schedules import LinearSchedule


class Moment(NamedTuple):
    """Where some of the environments are. Every array has one row for each of them."""

    copies: np.ndarray  # their numbers, from 0 to num_envs − 1
    observations: Observations
    action_masks: np.ndarray | None
    states: States
    progress: float  # the share of the run that is done

    @property
    def can_start(self) -> np.ndarray:
        return self.states.can_start

    def at(self, rows: np.ndarray) -> "Moment":
        masks = None if self.action_masks is None else self.action_masks[rows]
        observations, states = take(self.observations, rows), self.states.at(rows)
        return Moment(self.copies[rows], observations, masks, states, self.progress)


@dataclass(frozen=True)
class BehaviourContext:
    """What a run gives its behaviour rule."""

    policy: Policy
    copies: int
    beta: StopChance
    zeta: StopChance
    epsilon: LinearSchedule
    epsilon_opt: float
    rng: np.random.Generator
    rewards: RewardHistory
    informed: bool = False  # there is something to learn even before a first reward


class Behaviour:
    """The paper's rule, and the base class of all others: override what should differ.

    It chooses options ε-greedily, adds action noise with chance ε_opt, and stops them by ζ.
    Draw all randomness from `self.rng`, so that runs repeat and resume.
    `self.option_count` is the number of options, and `self.context.copies` is `num_envs`.
    """

    def __init__(self, context: BehaviourContext) -> None:
        self.context = context
        self.rng = context.rng
        self.option_count = len(context.policy.options)

    def q_values(self, now: Moment, rows: np.ndarray) -> np.ndarray:
        """Return the network's [rows, options] values, with −∞ where an option cannot start."""
        values = self.context.policy.values(now.states, rows)[:, 0]
        return np.where(now.can_start[rows], values, -np.inf)

    def choose(self, now: Moment, rows: np.ndarray) -> np.ndarray:
        """Return an option that can start, for each of the `rows` of `now`."""
        epsilon = self.context.epsilon.at(now.progress)
        return self.context.policy.choose(now.states, rows, epsilon, self.rng, now.progress)

    def stop_chance(self, now: Moment, running: np.ndarray, age: np.ndarray) -> Any:
        """Return the chance of stopping each running option early, having arrived at `now`.

        `age` counts the steps that each has taken. The answer is a number, [N] or [N, options].
        This may be asked about some environments only, and twice in a step, so index any state of
        yours by `now.copies`, and do not change it here.
        """
        chances = stop_chance(self.context.zeta, now.observations, now.progress)
        return chances[None] if np.ndim(chances) == 1 else chances

    def act(self, now: Moment, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the actions, and which of them the running option did not choose itself."""
        policy, noise = self.context.policy, self.context.epsilon_opt
        return policy.act(now.observations, now.action_masks, now.states, running, noise, self.rng)

    def probability(self, now: Moment, actions: np.ndarray, of_option: np.ndarray) -> np.ndarray:
        """Return b, the chance that `act` had of each action, given the running option's own.

        If you override `act`, stochastic options need this too.
        """
        if not (epsilon := self.context.epsilon_opt):
            return of_option
        noise = self.context.policy.actions.uniform_chance(actions, now.action_masks)
        return (1 - epsilon) * of_option + epsilon * noise

    def observe(self, rewards: np.ndarray, finished: np.ndarray) -> None:
        """Take note of a step of all environments: its rewards, and where it ended an episode."""

    def figures(self) -> dict[str, float]:
        """Return numbers for TensorBoard, where they appear under exploration/."""
        return {}

    def state_dict(self) -> dict[str, Any]:
        """Return what resuming needs, as NumPy arrays and plain data."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` returned."""

    def __init_subclass__(cls) -> None:
        # An inherited `probability` would describe other noise, and ρ would be quietly wrong.
        if "act" in vars(cls) and "probability" not in vars(cls):
            cls.probability = _unknown_probability  # type: ignore[method-assign, assignment]


def _unknown_probability(self: Behaviour, *_: Any) -> np.ndarray:
    raise InputError(
        f"The behaviour {type(self).__name__} has its own act, so stochastic options need its "
        "own probability method too, or all_options=false."
    )

"""The target process: choose an option by μ, and run it until β stops it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from torch import nn

from qbeta_torch.agent.choices import NO_OPTION, status
from qbeta_torch.agent.memory import Recall
from qbeta_torch.agent.policy import Policy
from qbeta_torch.agent.states import States
from qbeta_torch.domains.actions import Masks
from qbeta_torch.domains.spaces import Observations
from qbeta_torch.options.repeat import RepeatAction
from qbeta_torch.options.terminations import StopChance, stop_chance
from qbeta_torch.schedules import LinearSchedule


@dataclass(eq=False, repr=False)
class Actor:
    """What the package works with. Users get an `Agent`, which checks their input."""

    policy: Policy
    beta: StopChance  # what it acts with
    learned: list[StopChance]  # what each head has the values of
    epsilon: float
    epsilon_opt: float
    joined_masks: bool = False  # see `Actions.mask`
    progress: float = 1.0  # where in their schedules those stand
    head: int = 0
    companions: nn.ModuleDict = field(default_factory=nn.ModuleDict)  # of any learned options
    decided: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # rows, at the last step
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def option_names(self) -> list[str]:
        return list(self.policy.options.names)

    @property
    def carries_state(self) -> bool:
        """Whether it would act otherwise if each step began an episode."""
        options, beta = self.policy.options, self.beta
        brief = isinstance(options, RepeatAction) and np.all(options.ends == 1)
        stops = isinstance(beta, LinearSchedule) and np.all(beta.at(self.progress) == 1)
        return bool(self.policy.memories) or not (brief or stops)

    def step(
        self,
        observations: Observations,
        masks: np.ndarray | None,
        running: np.ndarray,
        memory: Recall | None,
        explore: bool = False,
    ) -> tuple[np.ndarray, States]:
        """Update `running` and `memory`. Return actions in the package's form, and the states."""
        states = self.policy.arrive(observations, masks, self.rng)
        starting = status(running) == NO_OPTION
        if memory:
            states = memory.arrive(states, np.arange(len(running)), starting)
        early = stop_chance(self.beta, observations, self.progress)
        rows = np.flatnonzero(starting | self.policy.sample_ends(states, running, early, self.rng))
        self.decided = rows
        epsilon, epsilon_opt = (self.epsilon, self.epsilon_opt) if explore else (0.0, 0.0)
        progress = self.progress if explore else 1.0  # a temperature that fades is exploration too
        running[rows] = self.policy.choose(states, rows, epsilon, self.rng, progress, self.head)
        actions, _ = self.policy.act(observations, masks, states, running, epsilon_opt, self.rng)
        if memory:
            memory.last_action[:] = actions
        return actions, states

    def no_options(self, envs: int) -> np.ndarray:
        """Return the running options of episodes that have not begun."""
        return np.full((envs, *self.policy.choices.shape), NO_OPTION)

    def new_memory(self, envs: int) -> Recall | None:
        policy = self.policy
        return Recall(policy.memories, policy.actions.empty(envs)) if policy.memories else None

    def first_states(self, observations: Observations, masks: Masks = None) -> States:
        """Return states with any memory as at an episode's start."""
        describe = self.policy.describe  # whose checks would refuse a terminal state
        states = States(describe.parts(observations), *describe.options.status(observations, masks))
        states = self.policy.completed(states, observations, masks, np.random.default_rng(0))
        size = len(states.can_start)
        if memory := self.new_memory(size):
            states = memory.arrive(states, np.arange(size), np.ones(size, bool))
        return states

    def q_values(self, observations: Observations, head: int | None = None) -> np.ndarray:
        """Return [N, options] values for a batch."""
        return self.policy.values(self.first_states(observations))[
            :, self.head if head is None else head
        ]

    def with_beta(self, beta: float) -> "Actor":
        """Return an actor that runs with another β, by the values of that β if it has them."""
        return replace(self, beta=LinearSchedule(beta, beta), head=self.head_for(beta) or 0)

    def head_for(self, beta: float) -> int | None:
        # Last first: an extra β has had its value all along, where a schedule only passes by.
        for head, learned in reversed(list(enumerate(self.learned))):
            if isinstance(learned, LinearSchedule):
                values = np.ravel(learned.at(self.progress))
                if all(math.isclose(value, beta, abs_tol=1e-9) for value in values):
                    return head
        return None

    def learned_text(self) -> str:
        shown = [str(shown_beta(beta, self.progress)) for beta in self.learned]
        return f"the values of beta = {', '.join(shown)}"


def shown_beta(beta: StopChance, progress: float) -> float | list[float] | str:
    """Return β as it appears in summaries."""
    if isinstance(beta, LinearSchedule):
        return np.asarray(beta.at(progress), float).tolist()
    return "learned" if beta.key == "learned" else "a function of the state"

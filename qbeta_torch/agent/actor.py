"""The target process: choose an option by μ, and run it until β stops it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from qbeta_torch.agent.memory import Memory
from qbeta_torch.agent.policy import NO_OPTION, Policy, sample_ends
from qbeta_torch.agent.states import States
from qbeta_torch.domains.spaces import Observations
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
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def option_names(self) -> list[str]:
        return list(self.policy.options.names)

    def step(
        self,
        observations: Observations,
        masks: np.ndarray | None,
        running: np.ndarray,
        memory: Memory | None,
        explore: bool = False,
    ) -> tuple[np.ndarray, States]:
        """Update `running` and `memory`. Return actions in the package's form, and the states."""
        states = self.policy.describe(observations, masks)
        if memory:
            states = memory.arrive(states, np.arange(len(running)), running == NO_OPTION)
        early = stop_chance(self.beta, observations, self.progress)
        ended = sample_ends(states, running, early, self.rng)
        rows = np.flatnonzero((running == NO_OPTION) | ended)
        epsilon, epsilon_opt = (self.epsilon, self.epsilon_opt) if explore else (0.0, 0.0)
        running[rows] = self.policy.choose(
            states, rows, epsilon, self.rng, self.progress, self.head
        )
        actions, _ = self.policy.act(observations, masks, running, epsilon_opt, self.rng)
        if memory:
            memory.last_action[:] = actions
        return actions, states

    def new_memory(self, copies: int) -> Memory | None:
        return Memory(copies, self.policy.actions.count) if self.policy.remembers else None

    def q_values(self, observations: Observations, head: int | None = None) -> np.ndarray:
        """Return [N, options] values for a batch, with any memory as at an episode's start."""
        states = States(
            self.policy.describe.parts(observations),
            *self.policy.options.status(observations, None),
        )
        size = len(states.can_start)
        if self.policy.remembers:
            blank = np.zeros((size, *self.policy.network.parts[-1].shape), np.uint8)
            states = states._replace(parts=(*states.parts, blank))
        return self.policy.values(states)[:, self.head if head is None else head]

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
    return "a function of the state"

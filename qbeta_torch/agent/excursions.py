"""Follow the target process, and now and then leave it to run one option for long."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from qbeta_torch.agent.behaviour import Behaviour, BehaviourContext, Moment
from qbeta_torch.agent.policy import DISCOVERED
from qbeta_torch.compiling import jit
from qbeta_torch.domains.actions import draw_among
from qbeta_torch.domains.spaces import take
from qbeta_torch.options.terminations import stop_chance

MOST, LEAST = 3.0, 0.1  # the copies' rates of excursions, in units of ε (as in Ape-X)
MAX_DURATION = 100
DISCOVERED_STOP = 0.05  # the chance that an excursion with a discovered option ends, at each step
ON_TARGET, GIVEN = 0, 1  # kinds of step. Each explorer's kind follows
MAX_KINDS = 4

# P(n) ∝ 1 / n², as in εz-greedy (Dabney et al., 2021).
_DURATIONS = np.cumsum(1 / np.arange(1, MAX_DURATION + 1) ** 2)


class Explorer(Protocol):
    """Discovered options, as far as behaving needs them."""

    name: str
    count: int

    def probabilities(self, now: Moment, rows: np.ndarray, options: np.ndarray) -> np.ndarray:
        """Return [rows, actions], above 0 for every action that is allowed."""


class Excursions(Behaviour):
    def __init__(self, context: BehaviourContext, explorers: Sequence[Explorer] = ()) -> None:
        super().__init__(context)
        copies = context.copies
        self._explorers = explorers
        self._rates = np.geomspace(MOST, LEAST, copies) if copies > 1 else np.ones(1)
        self._kind = np.zeros(copies, np.int64)
        self._duration = np.zeros(copies, np.int64)
        self._discovered = np.zeros(copies, np.int64)  # which of an explorer's options runs
        self._chance = np.zeros(copies)  # of the last action, where an explorer chose it
        self._steps = np.zeros(MAX_KINDS, np.int64)  # by kind, since the last report

    def choose(self, now: Moment, rows: np.ndarray) -> np.ndarray:
        context, rng = self.context, self.rng
        epsilon = context.epsilon.at(now.progress)
        if context.rewards.first_signal is None:  # no reward has stood out: nothing to exploit
            epsilon = np.inf
        staying, leaving = _split(rows, rng.random(len(rows)), self._rates, epsilon, self._kind)
        chosen = np.empty(context.copies, np.int64)
        if len(staying):
            chosen[staying] = context.policy.choose(now.states, staying, 0, rng, now.progress)
        if len(leaving):
            chosen[leaving] = self._set_out(now, leaving)
        return chosen[rows]

    def _set_out(self, now: Moment, rows: np.ndarray) -> np.ndarray:
        rng, count = self.rng, len(rows)
        kinds = self._kind[rows] = GIVEN + self._draw_below(1 + len(self._explorers), count)
        _set_durations(self._duration, rows, rng.random(count))
        for kind, explorer in enumerate(self._explorers, GIVEN + 1):
            if len(own := rows[kinds == kind]):
                self._duration[own] = rng.geometric(DISCOVERED_STOP, len(own))
                self._discovered[own] = self._draw_below(explorer.count, len(own))
        return np.where(kinds == GIVEN, draw_among(now.can_start.take(rows, 0), rng), DISCOVERED)

    def _draw_below(self, limit: int, count: int) -> Any:
        """Whole numbers from 0. On a few of them, `rng.integers` takes several times as long."""
        return (self.rng.random(count, np.float32) * limit).astype(np.int64) if limit > 1 else 0

    def stop_chance(self, now: Moment, running: np.ndarray, age: np.ndarray) -> Any:
        beta = stop_chance(self.context.beta, now.observations, now.progress)
        return _stop_chances(
            np.array(beta, float, ndmin=2), self._kind, self._duration, now.copies, age
        )

    def act(self, now: Moment, running: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _count_kinds(self._steps, self._kind)
        if not self._explorers:
            return super().act(now, running)
        actions, noisy = np.empty(len(running), np.int64), running == DISCOVERED
        if len(rows := (~noisy).nonzero()[0]):
            masks = None if now.action_masks is None else now.action_masks[rows]
            actions[rows], noisy[rows] = self.context.policy.act(
                take(now.observations, rows),
                masks,
                running[rows],
                self.context.epsilon_opt,
                self.rng,
            )
        for kind, explorer in enumerate(self._explorers, GIVEN + 1):
            if len(rows := (self._kind == kind).nonzero()[0]):
                chances = explorer.probabilities(now, rows, self._discovered[rows])
                draws = self.rng.standard_exponential(chances.shape)
                _draw_actions(chances, draws, rows, actions, self._chance)
        return actions, noisy

    def probability(self, now: Moment, actions: np.ndarray, of_option: np.ndarray) -> np.ndarray:
        given = super().probability(now, actions, of_option)
        return np.where(self._kind > GIVEN, self._chance, given)

    def figures(self) -> dict[str, float]:
        names = ("on_target", "given", *(explorer.name for explorer in self._explorers))
        shares = self._steps / max(self._steps.sum(), 1)
        self._steps[:] = 0
        return {f"share_{name}": share for name, share in zip(names, shares, strict=False)}

    def state_dict(self) -> dict[str, Any]:
        return {
            "kind": self._kind,
            "duration": self._duration,
            "discovered": self._discovered,
            "steps": self._steps,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, array in self.state_dict().items():
            array[:] = state[name]


@jit()
def _split(
    rows: np.ndarray, draws: np.ndarray, rates: np.ndarray, epsilon: float, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that stay on target, which are marked so, and those that leave."""
    staying, leaving, stayed = np.empty_like(rows), np.empty_like(rows), 0
    for index, row in enumerate(rows):
        if draws[index] < rates[row] * epsilon:
            leaving[index - stayed] = row
        else:
            staying[stayed], kinds[row] = row, ON_TARGET
            stayed += 1
    return staying[:stayed], leaving[: len(rows) - stayed]


@jit()
def _set_durations(durations: np.ndarray, rows: np.ndarray, draws: np.ndarray) -> None:
    for index, row in enumerate(rows):
        durations[row] = 1
        while _DURATIONS[durations[row] - 1] < draws[index] * _DURATIONS[-1]:
            durations[row] += 1


@jit(error_model="numpy")
def _draw_actions(
    chances: np.ndarray, draws: np.ndarray, rows: np.ndarray, actions: np.ndarray, had: np.ndarray
) -> None:
    """The largest chance over an exponential draw is a sample. Note it, and the chance it had."""
    for index, row in enumerate(rows):
        best = -1.0
        for action, chance in enumerate(chances[index]):
            if chance / draws[index, action] > best:
                best, actions[row], had[row] = chance / draws[index, action], action, chance


@jit()
def _count_kinds(steps: np.ndarray, kinds: np.ndarray) -> None:
    for kind in kinds:
        steps[kind] += 1


@jit()
def _stop_chances(
    beta: np.ndarray, kinds: np.ndarray, durations: np.ndarray, copies: np.ndarray, age: np.ndarray
) -> np.ndarray:
    """β on target. An excursion stops when its time is up. `beta` is [1 or N, 1 or options]."""
    chances = np.empty((len(copies), beta.shape[1]))
    for row, column in np.ndindex(chances.shape):
        if kinds[copies[row]] == ON_TARGET:
            chances[row, column] = beta[min(row, len(beta) - 1), column]
        else:
            chances[row, column] = age[row] >= durations[copies[row]]
    return chances

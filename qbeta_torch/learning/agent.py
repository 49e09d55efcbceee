"""A Q network with its options: values, choices and actions."""

import math
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
import torch

from qbeta_torch.domains.spaces import Actions, Observations, batch_size, take
from qbeta_torch.errors import InputError, RunError, brief
from qbeta_torch.learning.network import QNetwork
from qbeta_torch.learning.states import Describer, States
from qbeta_torch.learning.terminations import EarlyStop, Ramp, early_stop

NO_OPTION = -1
_NO_OUTPUTS = np.zeros((0, 0, 0), np.float32)


@dataclass
class Policy:
    """How options are chosen and run. Training and evaluation both act through it."""

    network: QNetwork
    describe: Describer
    actions: Actions
    greedy: bool  # μ; else uniform

    def values(self, states: States, rows: Any = slice(None)) -> np.ndarray:
        """q, as [N, heads, options]."""
        outputs = self._outputs(states, rows)
        if self.network.gap_scale == 1:
            return outputs
        can_start = torch.tensor(states["can_start"][rows])
        return self.network.true_gaps(torch.from_numpy(outputs), can_start).numpy()

    def _outputs(self, states: States, rows: Any) -> np.ndarray:
        """They rank the options as q does."""
        parts = {name: array[rows] for name, array in states.items() if name.startswith("part")}
        return self.network.infer(parts)

    def choose(
        self, states: States, rows: np.ndarray, epsilon: float, rng: np.random.Generator, head: int
    ) -> np.ndarray:
        exploits = rng.random(len(rows)) >= (epsilon if self.greedy else np.inf)
        exploiting = rows[exploits]
        outputs = self._outputs(states, exploiting) if len(exploiting) else _NO_OUTPUTS
        can_start = states["can_start"]
        draws = rng.random((len(rows), can_start.shape[1]))
        return _pick(can_start, rows, exploits, outputs, head, draws)

    def act(
        self,
        observations: Observations,
        action_masks: np.ndarray | None,
        running: np.ndarray,
        epsilon_opt: float,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the actions, and which of them are noise."""
        actions = self.describe.options.act(observations, running, rng)
        noisy = rng.random(len(running)) < epsilon_opt
        if count := np.count_nonzero(noisy):
            masks = None if action_masks is None else action_masks[noisy]
            actions[noisy] = self.actions.uniform(int(count), masks, rng)
        return actions, noisy


@numba.njit(cache=True)
def _pick(
    can_start: np.ndarray,
    rows: np.ndarray,
    exploits: np.ndarray,
    outputs: np.ndarray,
    head: int,
    draws: np.ndarray,
) -> np.ndarray:
    """The best option that can start. Draws settle ties, and to an explorer all are tied."""
    chosen = np.empty(len(rows), np.int64)
    exploited = 0
    for index, row in enumerate(rows):
        best = (-np.inf, 0.0)
        for option in range(can_start.shape[1]):
            value = np.float64(outputs[exploited, head, option]) if exploits[index] else 0.0
            if not np.isfinite(value):
                raise RunError("The network's values are not finite.")
            if can_start[row, option] and (value, draws[index, option]) > best:
                best, chosen[index] = (value, draws[index, option]), option
        exploited += exploits[index]
    return chosen


def sample_ends(
    states: States, running: np.ndarray, early: Any, rng: np.random.Generator
) -> np.ndarray:
    """Draw whether each running option stops in the state it arrived in."""
    early = np.array(early, np.float64, ndmin=2)
    return _ends(states["end_probability"], early, running, rng.random(len(running)))


@numba.njit(cache=True)
def _ends(own: np.ndarray, early: np.ndarray, running: np.ndarray, draws: np.ndarray) -> np.ndarray:
    early = np.broadcast_to(early, own.shape)
    ends = np.empty(len(running), np.bool_)
    for row, option in enumerate(running):
        ends[row] = draws[row] < own[row, option] + (1 - own[row, option]) * early[row, option]
    return ends


@dataclass(eq=False, repr=False)
class Agent:
    """A trained agent. Get one from `qbeta_torch.train` or `qbeta_torch.load`."""

    _policy: Policy
    _beta: EarlyStop  # what it acts with
    _learned: list[EarlyStop]  # what each head has the values of
    _epsilon: float
    _epsilon_opt: float
    _progress: float = 1.0  # where in their schedules those stand
    _head: int = 0
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def option_names(self) -> list[str]:
        return list(self._policy.describe.options.names)

    def seed(self, seed: int) -> None:
        """Restart the generator that `predict` draws from. It starts with seed 0."""
        self._rng = np.random.default_rng(seed)

    def q_values(self, observations: Any, beta: float | None = None) -> np.ndarray:
        """Return [N, options] values in reward units, for the run's β or one of its extra ones.

        A single observation counts as a batch of one. An option's value means nothing where the
        option never runs, so mask with `can_start` before taking a maximum.
        """
        head = self._head if beta is None else self._head_for(beta)
        if head is None:
            raise InputError(f"beta={beta} was not learned. This agent has {self._learned_text()}.")
        batch, _ = self._policy.describe.layout.as_batch(observations)
        describe = self._policy.describe
        states = describe.network_input(batch)
        if self._policy.network.gap_scale != 1:
            states["can_start"] = describe.options.status(batch, None)[0]
        return self._policy.values(states)[:, head]

    def can_start(self, observations: Any, action_masks: Any = None) -> np.ndarray:
        """Return [N, options] flags: the initiation sets."""
        batch, _ = self._policy.describe.layout.as_batch(observations)
        self._policy.describe.layout.split(batch)  # refuses states that options cannot look up
        return self._policy.describe.options.status(batch, self._masks(action_masks, batch))[0]

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Return actions and the state to pass next time, as in Stable-Baselines3.

        `state[0]` holds the running options. Without it a new option starts on every call. β is
        sampled either way; `deterministic=False` adds the final ε and ε_opt of training.
        """
        batch, single = self._policy.describe.layout.as_batch(observation)
        size = batch_size(batch)
        running = np.full(size, NO_OPTION) if state is None else np.array(state[0]).ravel()
        known = (running >= NO_OPTION) & (running < len(self.option_names))
        if running.shape != (size,) or not known.all():
            raise InputError(f"state={brief(state)} is not from a call with {size} observations.")
        if episode_start is not None:
            starts = np.asarray(episode_start, bool).ravel()
            if len(starts) not in (1, size):
                raise InputError(f"episode_start has {len(starts)} flags for {size} observations.")
            running[np.broadcast_to(starts, size)] = NO_OPTION
        masks = self._masks(action_masks, batch)
        actions = self._policy.actions.to_env(self._step(batch, masks, running, not deterministic))
        return take(actions, 0) if single else actions, (running,)

    def _step(
        self,
        observations: Observations,
        masks: np.ndarray | None,
        running: np.ndarray,
        explore: bool = False,
    ) -> np.ndarray:
        """Update `running` in place, and return actions in the package's own form."""
        states = self._policy.describe(observations, masks)
        early = early_stop(self._beta, observations, self._progress)
        rows = np.flatnonzero(
            (running == NO_OPTION) | sample_ends(states, running, early, self._rng)
        )
        epsilon, epsilon_opt = (self._epsilon, self._epsilon_opt) if explore else (0.0, 0.0)
        running[rows] = self._policy.choose(states, rows, epsilon, self._rng, self._head)
        return self._policy.act(observations, masks, running, epsilon_opt, self._rng)[0]

    def _masks(self, action_masks: Any, batch: Observations) -> np.ndarray | None:
        if action_masks is None:
            return None
        masks = np.atleast_2d(np.asarray(action_masks, bool))
        shape = (batch_size(batch), self._policy.actions.count)
        if masks.shape != shape:
            raise InputError(f"action_masks has shape {masks.shape}. Expected {shape}.")
        return masks

    def _head_for(self, beta: float) -> int | None:
        # Last first: an extra β has had its value all along, where a schedule only passes by.
        for head, learned in reversed(list(enumerate(self._learned))):
            if isinstance(learned, Ramp):
                values = np.ravel(learned.at(self._progress))
                if all(math.isclose(value, beta, abs_tol=1e-9) for value in values):
                    return head
        return None

    def _learned_text(self) -> str:
        shown = [str(shown_beta(beta, self._progress)) for beta in self._learned]
        return f"the values of beta = {', '.join(shown)}"


def shown_beta(beta: EarlyStop, progress: float) -> float | list[float] | str:
    """β as it appears in summaries."""
    if isinstance(beta, Ramp):
        return np.asarray(beta.at(progress), float).tolist()
    return "a function of the state"

"""A Q network with its options: values, choices and actions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.states import StateBuilder, States
from qbeta_torch.compiling import jit
from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.spaces import Observations, take
from qbeta_torch.errors import InputError, RunError, brief
from qbeta_torch.options.base import OptionSet
from qbeta_torch.schedules import ZERO, LinearSchedule

NO_OPTION = -1
DISCOVERED = -2  # runs in the place of an option, while the discovered one is still changing
TINY = 1e-30
_NO_OUTPUTS = np.zeros((0, 0, 0), np.float32)


@dataclass
class Policy:
    """How options are chosen and run. Training and evaluation both act through it."""

    network: QNetwork
    describe: StateBuilder
    actions: Actions
    greedy: bool  # μ; else uniform
    temperature: LinearSchedule = ZERO  # above 0, a greedy μ is soft
    remembers: bool = False  # the network's last part is a `Memory`
    enforces_masks: bool = True

    @property
    def options(self) -> OptionSet:
        return self.describe.options

    def values(self, states: States, rows: Any = slice(None)) -> np.ndarray:
        """Return q, as [N, heads, options]."""
        outputs = self.network.infer([part[rows] for part in states.parts])
        if self.network.gap_scale == 1:
            return outputs
        can_start = torch.tensor(states.can_start[rows])
        return self.network.q_from_outputs(torch.from_numpy(outputs), can_start).numpy()

    def choose(
        self,
        states: States,
        rows: np.ndarray,
        epsilon: float,
        rng: np.random.Generator,
        progress: float,
        head: int = 0,
    ) -> np.ndarray:
        exploits = rng.random(len(rows)) >= (epsilon if self.greedy else np.inf)
        exploiting = rows[exploits]
        outputs = _NO_OUTPUTS  # their gaps may be wider than q's, in the same order
        if len(exploiting):
            outputs = self.network.infer([part.take(exploiting, 0) for part in states.parts])
        can_start = states.can_start
        draws = rng.random((len(rows), can_start.shape[1]))
        if (temperature := self.temperature.at(progress)) and len(exploiting):
            waits = rng.standard_exponential((len(exploiting), can_start.shape[1]))
            _perturb(outputs, head, can_start, exploiting, temperature, waits)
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
        actions = self.options.act(observations, running, rng, action_masks)
        if action_masks is not None and self.enforces_masks:
            for row in np.flatnonzero(~action_masks[np.arange(len(actions)), actions])[:1]:
                raise InputError(
                    f"Option {self.options.names[running[row]]!r} took action "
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


@jit(error_model="numpy")
def soft_policy(values: np.ndarray, allowed: np.ndarray, temperature: float) -> np.ndarray:
    """Return a softmax over the allowed [N, choices] values, in units of their deviation."""
    chances = np.zeros(values.shape, np.float32)
    for row in range(len(values)):
        soften(values[row], allowed[row], temperature, chances[row])
        total = chances[row].sum()
        for i in range(values.shape[1]):
            chances[row, i] /= total
    return chances


@jit(inline="always")
def soften(
    values: np.ndarray, allowed: np.ndarray, temperature: float, weights: np.ndarray
) -> None:
    """Fill `weights` with the terms of one softmax. The best choice gets 1."""
    best, count, total, squares = -np.inf, 0, 0.0, 0.0
    for i in range(len(values)):
        if allowed[i]:
            best, count, total = max(best, values[i]), count + 1, total + values[i]
    for i in range(len(values)):
        if allowed[i]:
            squares += (values[i] - total / count) ** 2
    unit = temperature * np.sqrt(squares / count) + TINY
    for i in range(len(values)):
        weights[i] = np.exp((values[i] - best) / unit) if allowed[i] else 0.0


@jit(error_model="numpy")
def _perturb(
    outputs: np.ndarray,
    head: int,
    can_start: np.ndarray,
    rows: np.ndarray,
    temperature: float,
    waits: np.ndarray,
) -> None:
    """Replace each output by its chance over an exponential draw. The largest is then a sample."""
    weights = np.empty(can_start.shape[1], np.float32)
    for index, row in enumerate(rows):
        soften(outputs[index, head], can_start[row], temperature, weights)
        total = weights.sum()
        for option, weight in enumerate(weights):
            outputs[index, head, option] = weight / total / waits[index, option]


@jit()
def _pick(
    can_start: np.ndarray,
    rows: np.ndarray,
    exploits: np.ndarray,
    outputs: np.ndarray,
    head: int,
    draws: np.ndarray,
) -> np.ndarray:
    """Pick the best option that can start. Draws settle ties, and to an explorer all are tied."""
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
    return _ends(states.end_probability, early, running, rng.random(len(running)))


@jit()
def _ends(own: np.ndarray, early: np.ndarray, running: np.ndarray, draws: np.ndarray) -> np.ndarray:
    early = np.broadcast_to(early, own.shape)
    ends = np.empty(len(running), np.bool_)
    for row, option in enumerate(running):
        tau = own[row, option] if option >= 0 else 0.0
        ends[row] = draws[row] < tau + (1 - tau) * early[row, max(option, 0)]
    return ends

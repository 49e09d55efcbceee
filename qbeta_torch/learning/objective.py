"""What is optimised: the squared distance of the values from their targets."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.choices import Choices
from qbeta_torch.learning.recursion import traced_returns
from qbeta_torch.learning.traces import Trace, qbeta_trace, trace_weights
from qbeta_torch.options.terminations import StopChance, termination
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import ZERO, LinearSchedule


class Loss(NamedTuple):
    """A batch's loss, and what goes with it."""

    gradient: np.ndarray  # by each of the values that it was given
    target_square: float  # the targets' mean square, from which the learner takes its scale
    metrics: dict[str, float]  # for TensorBoard. "loss" is in squared reward units
    of_companions: Tensor | None = None  # a further loss, which trains other networks


class Objective(Protocol):
    """All that a `Learner` needs to know of what it learns."""

    def loss(
        self, q: np.ndarray, bootstraps: np.ndarray, windows: Windows, progress: float
    ) -> Loss:
        """`q` is the online network's and `bootstraps` the target network's.

        Both are [T + 1, B, heads, choices], for B windows of T steps. The first chooses and the
        second values, as in Double DQN (van Hasselt et al., 2016).
        """


def squared_error(values: np.ndarray, targets: np.ndarray, trained: np.ndarray, trace: Any) -> Loss:
    """The one loss: the mean squared error of the values that are trained.

    `targets` and the flags `trained` have an entry for each of the first `values`, in their order.
    `trace` holds the weights c that made the targets. The gradient is worked out on arrays, since
    autograd costs a small network much of its time.
    """
    places = np.flatnonzero(trained)
    found, wanted, count = values.take(places), targets.take(places), max(len(places), 1)
    errors, gradient = found - wanted, np.zeros(values.shape, np.float32)
    gradient.put(places, errors * (2 / count))
    metrics = {
        "loss": float(np.square(errors, dtype=float).sum()) / count,
        "mean_value": float(found.sum()) / count,
        "mean_trace": float(np.sum(trace) / max(np.size(trace), 1)),
    }
    return Loss(gradient, float(np.square(wanted, dtype=float).sum()) / count, metrics)


def follow_behaviour(mu: np.ndarray, agrees: np.ndarray, weight: float) -> np.ndarray:
    """Mix μ with the options that agree with the step that was really taken next.

    This is Peng's Q(λ) (Peng and Williams, 1996). Rewards flow back past exploratory steps, and
    the values are biased toward the behaviour's for as long as `weight` is above 0.
    """
    count = agrees @ np.ones((mu.shape[-1], 1), np.float32)
    return np.asarray(mu + weight * np.minimum(count, 1) * (agrees / np.maximum(count, 1) - mu))


@dataclass(frozen=True)
class OptionObjective:
    """Learns q_β: the values of options that stop by β, and are then chosen anew by μ."""

    gamma: float
    choices: Choices
    betas: list[StopChance]  # one for each head
    greedy: bool = True  # μ; else uniform
    plain: bool = False  # the baselines' return, in the place of Q(β)'s
    all_options: bool = False
    trace: Trace = qbeta_trace
    temperature: LinearSchedule = ZERO  # above 0, a greedy μ is soft
    uncorrected: LinearSchedule = ZERO  # λ in `follow_behaviour`

    def loss(
        self, q: np.ndarray, bootstraps: np.ndarray, windows: Windows, progress: float
    ) -> Loss:
        states, steps, last = windows.states, windows.steps, windows.trace_ends
        running = steps.option[..., None] == np.arange(self.choices.width)
        ratio = steps.ratio if self.all_options else None
        if ratio is None:  # as in the paper, a step teaches only the option that took it
            ratio, last = running.astype(np.float32), last | steps.segment_end
        discount = ~steps.terminated * np.float32(self.gamma)
        arrived = running & (windows.valid & ~steps.terminated)[..., None]
        targets, traces = [], []
        for head in range(len(self.betas)):
            # The target process, in the states arrived in: it stops by β, and then chooses by μ.
            beta = termination(states.end_probability[1:], self.early(head, windows, progress))
            if self.plain:  # the plain return takes the end that was sampled for β
                beta = ratio * steps.option_ended[..., None]
            mu = self._mu(q[1:, :, head], windows, progress)
            weights = trace_weights(self.trace, *map(torch.from_numpy, (beta, mu, ratio)))
            stay, switch = (weight.contiguous().numpy() for weight in weights)
            own = np.ascontiguousarray(bootstraps[:, :, head])
            outcome = (steps.reward, discount, beta, stay, switch, last)
            targets.append(traced_returns(own[:-1], own[1:], mu, ratio, *outcome))
            traces.append((stay if self.plain else stay + switch * mu)[arrived])
        trained = (ratio > 0) & windows.valid[..., None]
        return squared_error(q, np.stack(targets, 2), np.stack([trained] * len(targets), 2), traces)

    def early(self, head: int, windows: Windows, progress: float) -> np.ndarray:
        """Return the setting `beta` of one head, in a form that broadcasts to [T, B, options]."""
        beta, of_state = self.betas[head], windows.states.beta
        if isinstance(beta, LinearSchedule):
            return np.asarray(beta.at(progress), np.float32)
        return np.zeros((), np.float32) if of_state is None else of_state[1:]

    def _mu(self, q_next: np.ndarray, windows: Windows, progress: float) -> np.ndarray:
        can_start, temperature = windows.states.can_start[1:], self.temperature.at(progress)
        mixed = self.choices.policy_on_arrays(q_next, can_start, temperature, self.greedy)
        if (weight := self.uncorrected.at(progress)) and windows.steps.ratio is not None:
            agrees = (windows.steps.ratio[1:] > 0.5) & can_start[:-1]
            agrees[windows.trace_ends[:-1]] = False
            mixed[:-1] = follow_behaviour(mixed[:-1], agrees.astype(np.float32), weight)
        return mixed

"""`OptionObjective.loss` as one compiled loop.

On a CPU, the tensor form's many small calls cost more than its arithmetic. Edit that form: a run
compares the two when it starts, and leaves this one aside if they differ.
"""

import numpy as np
from torch import Tensor

from qbeta_torch.compiling import jit
from qbeta_torch.fast.choices import weigh_options
from qbeta_torch.fast.loss import SUMS, add_error, mean_loss
from qbeta_torch.learning.objective import Loss, OptionObjective
from qbeta_torch.replay.records import Windows


class CompiledObjective(OptionObjective):
    """The same loss, with its gradient worked out in the same loop."""

    def loss(self, q: Tensor, bootstraps: Tensor, windows: Windows, progress: float) -> Loss:
        states, steps, cuts = windows.states, windows.steps, windows.trace_ends
        # The paper's update is the all-options one with ρ = 1 for the running option alone, cut at
        # the ends of segments. The plain return then takes the sampled end for β.
        if self.all_options:
            assert steps.ratio is not None
            ratios = steps.ratio
        else:
            ratios = (steps.option[..., None] == np.arange(q.shape[-1])).astype(np.float32)
            cuts = cuts | steps.segment_end
        ends = ratios * steps.option_ended[..., None] if self.plain else states.end_probability[1:]
        gradient, sums, mean_trace = _errors(
            q.detach().numpy(),
            bootstraps.numpy(),
            states.can_start,
            ends,
            self.stop_chances(windows, progress),
            ratios,
            steps.option,
            steps.reward,
            steps.terminated,
            windows.valid,
            cuts,
            self.gamma,
            self.greedy,
            float(self.temperature.at(progress)),
            float(self.uncorrected.at(progress)),
        )
        if self.plain:
            arrived = windows.valid & ~steps.terminated
            mean_trace = 1 - (steps.option_ended & arrived).sum() / max(arrived.sum(), 1)
        return mean_loss(q, gradient, sums, mean_trace)


@jit(error_model="numpy")
def _errors(
    q: np.ndarray,
    bootstraps: np.ndarray,
    can_start: np.ndarray,
    ends: np.ndarray,
    early: np.ndarray,
    ratios: np.ndarray,
    running: np.ndarray,
    rewards: np.ndarray,
    terminated: np.ndarray,
    valid: np.ndarray,
    cuts: np.ndarray,
    gamma: float,
    greedy: bool,
    temperature: float,
    uncorrected: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    rows, count, heads, options = q.shape
    gradient, sums = np.zeros_like(q), np.zeros(SUMS)
    later = np.zeros(options)  # D_{t+1}
    weights = np.zeros(options)  # μ, times any factor
    arrivals, trace = 0, 0.0
    for b, head in np.ndindex(count, heads):
        for t in range(rows - 2, -1, -1):
            if not valid[t, b]:
                continue
            goes_on = t < rows - 2 and not cuts[t, b]
            when, where = min(t, early.shape[0] - 1), min(b, early.shape[1] - 1)

            # Sums over the options that μ is spread over.
            weigh_options(q[t + 1, b, head], can_start[t + 1, b], greedy, temperature, weights)
            if uncorrected and goes_on:
                _follow_behaviour(weights, ratios[t + 1, b], can_start[t + 1, b], uncorrected)
            chosen = v = switched = 0.0
            for o in range(options):
                if weights[o]:
                    chosen += weights[o]
                    v += weights[o] * bootstraps[t + 1, b, head, o]
                    switched += weights[o] * later[o]
            v, switched = v / chosen, switched / chosen
            if not terminated[t, b] and running[t, b] >= 0:
                o = running[t, b]
                beta = ends[t, b, o] + (1 - ends[t, b, o]) * early[when, where, head, o]
                trace += 1 - beta + beta * weights[o] / chosen
                arrivals += 1

            for o in range(options):
                ratio = ratios[t, b, o]
                if ratio == 0:
                    later[o] = 0
                    continue
                beta = ends[t, b, o] + (1 - ends[t, b, o]) * early[when, where, head, o]
                delta = np.float64(rewards[t, b]) - bootstraps[t, b, head, o]
                if not terminated[t, b]:
                    delta += gamma * _mix(beta, bootstraps[t + 1, b, head, o], v)
                carried = gamma * _mix(beta, later[o], switched) if goes_on else 0.0
                later[o] = ratio * delta + min(ratio, 1) * carried
                target = bootstraps[t, b, head, o] + later[o]
                gradient[t, b, head, o] = add_error(sums, q[t, b, head, o], target)
    return gradient, sums, trace / arrivals


@jit(inline="always")
def _follow_behaviour(
    weights: np.ndarray, ratios: np.ndarray, can_start: np.ndarray, share: float
) -> None:
    total, count = weights.sum(), 0
    for o in range(len(weights)):
        count += can_start[o] and ratios[o] > 0.5
    for o in range(len(weights) if count else 0):
        weights[o] = (1 - share) * weights[o] / total + share * (
            can_start[o] and ratios[o] > 0.5
        ) / count


@jit(inline="always")
def _mix(beta: float, stay: float, switch: float) -> float:
    """A weight of zero selects: what it stands before may be anything."""
    return stay if beta == 0 else switch if beta == 1 else (1 - beta) * stay + beta * switch

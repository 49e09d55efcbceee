"""`ActionObjective.loss` as one compiled loop. A run checks that the two agree when it starts."""

import math

import numpy as np
from torch import Tensor

from qbeta_torch.compiling import jit
from qbeta_torch.fast.choices import weigh_options
from qbeta_torch.fast.loss import SUMS, add_error, mean_loss
from qbeta_torch.learning.objective import Loss
from qbeta_torch.learning.retrace import ActionObjective
from qbeta_torch.replay.records import Windows


class CompiledActionObjective(ActionObjective):
    """Actions that are not factored count as one dimension."""

    def loss(self, q: Tensor, bootstraps: Tensor, windows: Windows, progress: float) -> Loss:
        steps, (length, count) = windows.steps, windows.valid.shape
        assert steps.action is not None
        assert steps.action_probability is not None
        dimensions = math.prod(self.choices.shape)
        by_dimension = (length + 1, count, q.shape[2], dimensions, -1)
        gradient, sums, trace = _errors(
            q.detach().numpy().reshape(by_dimension),
            bootstraps.numpy().reshape(by_dimension),
            windows.states.can_start.reshape(length + 1, count, dimensions, -1),
            steps.action.reshape(length, count, dimensions),
            steps.action_probability,
            steps.reward.reshape(length, count, -1),
            steps.terminated,
            windows.valid,
            windows.trace_ends,
            self.gamma,
            float(self.temperature.at(progress)),
            float(self.uncorrected.at(progress)),
            self.may_stop,
        )
        mean_trace = trace / max((length - 1) * count * q.shape[2], 1)
        return mean_loss(q, gradient.reshape(q.shape), sums, mean_trace)


@jit(error_model="numpy")
def _errors(
    q: np.ndarray,
    bootstraps: np.ndarray,
    allowed: np.ndarray,
    actions: np.ndarray,
    behaviour: np.ndarray,
    rewards: np.ndarray,
    terminated: np.ndarray,
    valid: np.ndarray,
    cuts: np.ndarray,
    gamma: float,
    temperature: float,
    uncorrected: float,
    may_stop: bool,
) -> tuple[np.ndarray, np.ndarray, float]:
    rows, count, heads, dimensions, levels = q.shape
    gradient, sums, traces = np.zeros_like(q), np.zeros(SUMS), 0.0
    weights = np.zeros(levels)  # π, times any factor
    for b, head in np.ndindex(count, heads):
        target = 0.0
        for t in range(rows - 2, -1, -1):
            if not valid[t, b]:
                continue
            goes_on = t < rows - 2 and not cuts[t, b]
            value = own_v = v = next_value = 0.0
            chance = 1.0  # π's, of the next action
            for d in range(dimensions):
                weigh_options(
                    q[t + 1, b, head, d], allowed[t + 1, b, d], True, temperature, weights
                )
                total = weights.sum()
                for level in range(levels):
                    own_v += weights[level] / total * q[t + 1, b, head, d, level]
                    v += weights[level] / total * bootstraps[t + 1, b, head, d, level] / dimensions
                value += q[t, b, head, d, actions[t, b, d]] / dimensions
                if goes_on:
                    chance *= weights[actions[t + 1, b, d]] / total
                    next_value += bootstraps[t + 1, b, head, d, actions[t + 1, b, d]] / dimensions
            if may_stop and not own_v > 0:
                v = chance = 0.0
            if goes_on:
                trace = min(chance / behaviour[t + 1, b], 1.0)
                trace += uncorrected * (1 - trace)
                v += uncorrected * (next_value - v) + trace * (target - next_value)
                traces += trace
            target = rewards[t, b, min(head, rewards.shape[2] - 1)]
            target += 0.0 if terminated[t, b] else gamma * v
            share = add_error(sums, value, target) / dimensions
            for d in range(dimensions):
                gradient[t, b, head, d, actions[t, b, d]] = share
    return gradient, sums, traces

"""`retrace_errors` as one compiled loop, for options with a soft policy that never stop.

This is a copy for speed. Edit the tensor form: a run compares the two when it starts, and leaves
this one aside if they differ.
"""

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.policy import soften
from qbeta_torch.compiling import jit
from qbeta_torch.learning.objective import Objective, TdErrors
from qbeta_torch.replay.records import Windows


def compiled_retrace_errors(
    objective: Objective, q: Tensor, bootstraps: Tensor, windows: Windows, progress: float
) -> TdErrors:
    steps = windows.steps
    assert steps.action is not None
    assert steps.action_probability is not None
    errors, trained, loss, target_square, value = _errors(
        q.numpy(),
        bootstraps.numpy(),
        windows.states.can_start,
        steps.action,
        steps.action_probability,
        steps.reward.reshape(*steps.action.shape, -1),
        steps.terminated,
        windows.valid,
        windows.trace_ends,
        objective.gamma,
        float(objective.temperature.at(progress)),
    )
    return TdErrors(torch.from_numpy(errors), trained, loss, target_square, value, np.nan)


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
) -> tuple[np.ndarray, int, float, float, float]:
    rows, count, heads, choices = q.shape
    errors, weights = np.zeros((rows - 1, count, heads, choices), np.float32), np.empty(choices)
    trained = 0
    loss = target_square = value = target = 0.0
    for b, head in np.ndindex(count, heads):
        for t in range(rows - 2, -1, -1):
            if not valid[t, b]:
                continue
            soften(q[t + 1, b, head], allowed[t + 1, b], temperature, weights)
            total = onward = 0.0
            for action in range(choices):
                total += weights[action]
                onward += weights[action] * bootstraps[t + 1, b, head, action]
            onward /= total
            if t < rows - 2 and not cuts[t, b]:  # so `target` is the next row's
                action = actions[t + 1, b]
                trace = min(1.0, weights[action] / total / behaviour[t + 1, b])
                onward += trace * (target - bootstraps[t + 1, b, head, action])
            target = rewards[t, b, head] + (0.0 if terminated[t, b] else gamma * onward)
            taken = q[t, b, head, actions[t, b]]
            errors[t, b, head, actions[t, b]] = error = taken - target
            trained += 1
            loss += error * error
            target_square += target * target
            value += taken
    divisor = max(trained, 1)
    return errors, trained, loss / divisor, target_square / divisor, value / divisor

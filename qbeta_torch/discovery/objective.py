"""How far a discovered option's action values are from their Retrace targets."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.discovery.retrace import retrace_targets
from qbeta_torch.learning.objective import Objective, TdErrors, target_policy
from qbeta_torch.replay.records import Windows


def retrace_errors(
    objective: Objective,
    q: Tensor,
    bootstraps: Tensor,
    windows: Windows,
    progress: float,
    may_stop: bool = False,
) -> TdErrors:
    """`q` and `bootstraps` are [T + 1, B, options, actions], and the rewards [T, B, options].

    With `may_stop`, an option ends, at the value 0, where no action is worth more.
    """
    shape, steps = q.shape, windows.steps

    def per_head(array: Any) -> Tensor:  # heads join the batch axis
        tensor = torch.as_tensor(array, device=q.device)
        return tensor.repeat_interleave(shape[2], 1) if shape[2] > 1 else tensor

    q, bootstraps = q.flatten(1, 2), bootstraps.flatten(1, 2)
    allowed = per_head(windows.states.can_start[1:])
    pi = target_policy(q[1:], allowed, True, objective.temperature.at(progress))
    if may_stop:
        pi *= (pi * q[1:]).sum(-1, keepdim=True) > 0
    action, valid = per_head(steps.action).long(), per_head(windows.valid)
    targets = retrace_targets(
        bootstraps[1:],
        pi,
        action,
        per_head(steps.action_probability),
        torch.as_tensor(steps.reward, device=q.device).flatten(1),
        per_head(~steps.terminated) * objective.gamma,
        per_head(windows.trace_ends),
    )
    taken = action.unsqueeze(-1)
    values = q[:-1].gather(-1, taken).squeeze(-1) * valid
    errors = values - (targets := targets * valid)
    # The gradient of half the squared errors, which `Learner` takes back through the network.
    gradient = torch.zeros_like(q[:-1]).scatter_(-1, taken, errors.unsqueeze(-1))
    count = int(valid.sum())
    means = torch.stack([errors.square(), targets.square(), values]).sum((1, 2)) / max(count, 1)
    loss, target_square, value = means.tolist()
    return TdErrors(gradient.view(-1, *shape[1:]), count, loss, target_square, value, np.nan)

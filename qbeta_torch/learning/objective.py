"""How far a batch of values is from its targets, worked out on tensors."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.learning.buffer import Windows
from qbeta_torch.learning.targets import all_options_targets, plain_targets, qbeta_targets
from qbeta_torch.learning.terminations import EarlyStop, Ramp, termination


@dataclass(frozen=True)
class Objective:
    """Which values to learn, and by which return."""

    gamma: float
    betas: list[EarlyStop]  # one per head
    greedy: bool = True  # μ; else uniform
    plain: bool = False
    all_options: bool = False
    cap_values: bool = False

    def early_stops(self, windows: Windows, progress: float) -> np.ndarray:
        """The setting `beta`, as [T, B, heads, options] or, if no state matters, [1, 1, …]."""
        length, count, options = windows.states["can_start"].shape
        rows = (length - 1, count) if "beta" in windows.states else (1, 1)
        chances = np.zeros((*rows, len(self.betas), options), np.float32)
        if not self.plain:  # which goes by the ends that were sampled
            for head, beta in enumerate(self.betas):
                chances[:, :, head] = (
                    beta.at(progress) if isinstance(beta, Ramp) else windows.states["beta"][1:]
                )
        return chances


class Errors(NamedTuple):
    values: Tensor  # [T, B, heads, options]: q less its target where trained, and 0 elsewhere
    trained: int
    # Means over the trained values:
    loss: float
    target_square: float
    value: float
    trace: float  # c of the running option, over the steps that arrive somewhere


def target_policy(q: Tensor, can_start: Tensor, greedy: bool) -> Tensor:
    """μ: even over the options that can start, or over the best of them."""
    chosen = can_start.expand_as(q)
    if greedy:
        q = q.masked_fill(~can_start, -math.inf)
        chosen = q == q.amax(-1, keepdim=True)
    weights = chosen.to(q.dtype)
    return weights / weights.sum(-1, keepdim=True)


def tensor_errors(
    objective: Objective, q: Tensor, bootstraps: Tensor, windows: Windows, progress: float
) -> Errors:
    """`q` chooses the options and `bootstraps` values them. Both are [T + 1, B, heads, options]."""
    shape = q.shape

    def per_head(array: Any) -> Tensor:  # heads join the batch axis
        return torch.as_tensor(array, device=q.device).repeat_interleave(shape[2], 1)

    q, bootstraps = q.flatten(1, 2), bootstraps.flatten(1, 2)
    steps = {name: per_head(array) for name, array in windows.steps.items()}
    valid, chain_ends = per_head(windows.valid), per_head(windows.chain_ends)
    mu = target_policy(q[1:], per_head(windows.states["can_start"][1:]), objective.greedy)
    early = torch.as_tensor(objective.early_stops(windows, progress), device=q.device)
    early = early.expand(shape[0] - 1, *shape[1:]).flatten(1, 2)
    beta = termination(per_head(windows.states["end_probability"][1:]), early)
    option, reward, ended = steps["option"], steps["reward"], steps["option_ended"]
    discount = ~steps["terminated"] * objective.gamma
    running = option.unsqueeze(-1)
    trace = (1 - beta + beta * mu).gather(-1, running).squeeze(-1)

    if objective.all_options:
        trained = steps["ratio"] > 0
        targets = all_options_targets(
            bootstraps[:-1], bootstraps[1:], mu, steps["ratio"], reward, discount, beta, chain_ends
        )
    else:
        trained = running == torch.arange(shape[3], device=q.device)
        shared = (bootstraps[1:], mu, option, reward, discount)
        last = chain_ends | steps["segment_end"]
        if objective.plain:
            targets, trace = plain_targets(*shared, ended, last), (~ended).float()
        else:
            targets = qbeta_targets(*shared, beta.gather(-1, running).squeeze(-1), last)
        targets = targets.unsqueeze(-1).expand_as(trained)

    trained = trained & valid.unsqueeze(-1)
    errors = (q[:-1] - targets).masked_fill(~trained, 0)
    count = int(trained.sum())
    sums = [errors.square().sum(), targets[trained].square().sum(), q[:-1][trained].sum()]
    loss, target_square, value = (torch.stack(sums) / max(count, 1)).tolist()
    mean_trace = trace[valid & ~steps["terminated"]].mean().item()
    return Errors(errors.view(-1, *shape[1:]), count, loss, target_square, value, mean_trace)

"""How far a batch of values is from its targets, worked out on tensors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.policy import TINY
from qbeta_torch.learning.targets import (
    all_options_targets,
    plain_targets,
    qbeta_targets,
)
from qbeta_torch.learning.traces import Trace, qbeta_trace, trace_weights
from qbeta_torch.options.terminations import StopChance, termination
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import ZERO, LinearSchedule


@dataclass(frozen=True)
class Objective:
    """Which values to learn, and by which return."""

    gamma: float
    betas: list[StopChance]  # one per head
    greedy: bool = True  # μ; else uniform
    plain: bool = False
    all_options: bool = False
    cap_values: bool = False
    trace: Trace = qbeta_trace
    temperature: LinearSchedule = ZERO  # above 0, a greedy μ is soft
    uncorrected: LinearSchedule = ZERO  # λ in `follow_behaviour`

    def stop_chances(self, windows: Windows, progress: float) -> np.ndarray:
        """Return the setting `beta`, as [T, B, heads, options] or, if constant, [1, 1, …]."""
        length, count, options = windows.states.can_start.shape
        of_state = windows.states.beta
        rows = (1, 1) if of_state is None else (length - 1, count)
        chances = np.zeros((*rows, len(self.betas), options), np.float32)
        if not self.plain:  # which goes by the ends that were sampled
            for head, beta in enumerate(self.betas):
                if isinstance(beta, LinearSchedule):
                    chances[:, :, head] = beta.at(progress)
                elif of_state is not None:
                    chances[:, :, head] = of_state[1:]
        return chances


class TdErrors(NamedTuple):
    gradient: Tensor  # [T, B, heads, options]: of `loss_function`, with respect to q
    trained: int
    # Means over the trained values:
    loss: float
    target_square: float
    value: float
    trace: float  # c of the running option, over the steps that arrive somewhere


ErrorFunction = Callable[[Objective, Tensor, Tensor, Windows, float], TdErrors]


def target_policy(q: Tensor, can_start: Tensor, greedy: bool, temperature: float = 0) -> Tensor:
    """Return μ: even over the options that can start, or over the best of them.

    With a temperature, a greedy μ is a softmax over the values, in units of their deviation.
    """
    chosen = can_start.expand_as(q)
    if greedy and temperature:
        count = chosen.sum(-1, keepdim=True)
        centred = (q - q.where(chosen, 0).sum(-1, keepdim=True) / count).where(chosen, 0)
        deviation = (centred.square().sum(-1, keepdim=True) / count).sqrt()
        return (centred / (temperature * deviation + TINY)).where(chosen, -math.inf).softmax(-1)
    if greedy:
        q = q.masked_fill(~can_start, -math.inf)
        chosen = q == q.amax(-1, keepdim=True)
    weights = chosen.to(q.dtype)
    return weights / weights.sum(-1, keepdim=True)


def follow_behaviour(mu: Tensor, agrees: Tensor, weight: float) -> Tensor:
    """Mix μ with the options that agree with the step that was really taken next.

    This is Peng's Q(λ) (Peng and Williams, 1996). Rewards flow back past exploratory steps, and
    the values are biased toward the behaviour's for as long as `weight` is above 0.
    """
    count = agrees.sum(-1, keepdim=True)
    return mu.lerp(agrees / count.clamp(min=1), weight * (count > 0).to(mu.dtype))


def loss_function(q: Tensor, targets: Tensor) -> Tensor:
    """Half the sum of squared errors, over the values that are trained."""
    return (q - targets).square().sum() / 2


def tensor_errors(
    objective: Objective, q: Tensor, bootstraps: Tensor, windows: Windows, progress: float
) -> TdErrors:
    """`q` chooses the options and `bootstraps` values them. Both are [T + 1, B, heads, options]."""
    shape = q.shape

    def per_head(array: Any) -> Tensor:  # heads join the batch axis
        return torch.as_tensor(array, device=q.device).repeat_interleave(shape[2], 1)

    q, bootstraps = q.flatten(1, 2), bootstraps.flatten(1, 2)
    steps = {name: per_head(array) for name, array in windows.steps.by_name().items()}
    valid, trace_ends = per_head(windows.valid), per_head(windows.trace_ends)
    mu = target_policy(
        q[1:],
        per_head(windows.states.can_start[1:]),
        objective.greedy,
        objective.temperature.at(progress),
    )
    if weight := objective.uncorrected.at(progress):
        agrees = (steps["ratio"] > 0.5) & per_head(windows.states.can_start[:-1])
        agrees = agrees[1:] & ~trace_ends[:-1].unsqueeze(-1)
        mu = torch.cat([follow_behaviour(mu[:-1], agrees, weight), mu[-1:]])
    early = torch.as_tensor(objective.stop_chances(windows, progress), device=q.device)
    early = early.expand(shape[0] - 1, *shape[1:]).flatten(1, 2)
    beta = termination(per_head(windows.states.end_probability[1:]), early)
    option, reward, ended = steps["option"], steps["reward"], steps["option_ended"]
    discount = ~steps["terminated"] * objective.gamma
    running = option.clamp(min=0).unsqueeze(-1)
    own_beta, own_mu = (each.gather(-1, running).squeeze(-1) for each in (beta, mu))
    stay, switch = trace_weights(objective.trace, own_beta, own_mu, torch.ones_like(own_mu))
    trace = stay + switch * own_mu

    if objective.all_options:
        trained = steps["ratio"] > 0
        targets = all_options_targets(
            bootstraps[:-1],
            bootstraps[1:],
            mu,
            steps["ratio"],
            reward,
            discount,
            beta,
            trace_ends,
            trace=objective.trace,
        )
    else:
        trained = running == torch.arange(shape[3], device=q.device)
        shared = (bootstraps[1:], mu, option, reward, discount)
        last = trace_ends | steps["segment_end"]
        if objective.plain:
            targets, trace = plain_targets(*shared, ended, last), (~ended).float()
        else:
            targets = qbeta_targets(*shared, own_beta, last, trace=objective.trace)
        targets = targets.unsqueeze(-1).expand_as(trained)

    trained = trained & valid.unsqueeze(-1)
    q = q[:-1].detach().requires_grad_()
    with torch.enable_grad():
        values, targets = q[trained], targets[trained]
        (gradient,) = torch.autograd.grad(loss_function(values, targets), q)
    sums = [(values - targets).square().sum(), targets.square().sum(), values.sum()]
    loss, target_square, value = (torch.stack(sums) / max(len(values), 1)).tolist()
    mean_trace = trace[valid & ~steps["terminated"] & (option >= 0)].mean().item()
    gradient = gradient.view(-1, *shape[1:])
    return TdErrors(gradient, len(values), loss, target_square, value, mean_trace)

"""Action values by Retrace: what a discovered option optimises."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qbeta_torch.agent.choices import Choices
from qbeta_torch.learning.objective import Loss, squared_error
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import ZERO, LinearSchedule


@torch.no_grad()
def retrace_targets(
    q_next: Tensor,
    pi_next: Tensor,
    action: Tensor,
    behaviour: Tensor,
    reward: Tensor,
    discount: Tensor,
    last: Tensor,
) -> Tensor:
    """Return the Retrace target (Munos et al., 2016) for q(S_t, A_t), as [T, B].

        v_{t+1} = Σ_a π(a | S_{t+1}) q(S_{t+1}, a)
        c_{t+1} = min(1, π(A_{t+1} | S_{t+1}) / b_{t+1})
        G_t     = R_{t+1} + γ_{t+1} [v_{t+1} + c_{t+1} (G_{t+1} − q(S_{t+1}, A_{t+1}))]

    Args:
        q_next, pi_next: [T, B, A], the values and the policy at the state arrived in. A row of
            zeros in `pi_next` stops the option there, with the value 0.
        action: [T, B] integers, A_t.
        behaviour: [T, B], b_t: the probability that A_t had, or more, which only shortens traces.
        reward, discount: [T, B]. The discount is 0 where the episode terminated.
        last: [T, B] bools, whether the next row does not continue this episode.
    """
    choices = Choices(q_next.shape[-1])
    return _retrace(choices, q_next, pi_next, action, behaviour, reward, discount, last)[0]


def _retrace(
    choices: Choices,
    q_next: Tensor,
    pi_next: Tensor,
    action: Tensor,
    behaviour: Tensor,
    reward: Tensor,
    discount: Tensor,
    last: Tensor,
    uncorrected: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Return the targets and the traces. With weight `uncorrected`, G_t is R + γ G_{t+1}."""
    v, q_taken = choices.expectation(q_next, pi_next), choices.value(q_next[:-1], action[1:])
    trace = (choices.chance(pi_next[:-1], action[1:]) / behaviour[1:]).clamp(max=1)
    trace = trace.masked_fill(last[:-1], 0)
    if uncorrected:
        weight = ~last[:-1] * uncorrected
        v[:-1] += weight * (q_taken - v[:-1])
        trace += weight * (1 - trace)
    one_step, carry = reward + discount * v, discount[:-1] * trace
    rows = [*(one_step[:-1] - carry * q_taken).unbind(), one_step[-1]]
    for t, weight in reversed(list(enumerate(carry.unbind()))):
        rows[t] = rows[t].addcmul(weight, rows[t + 1])
    return torch.stack(rows), trace


@dataclass(frozen=True)
class ActionObjective:
    """Learns the values of single actions. Each head may have rewards of its own: [T, B, heads].

    The windows' `can_start` says which actions are allowed.
    """

    gamma: float
    choices: Choices
    temperature: LinearSchedule = ZERO  # above 0, the policy is soft
    uncorrected: LinearSchedule = ZERO  # λ of Peng's Q(λ)
    may_stop: bool = False  # the policy ends, at the value 0, where no action is worth more

    def loss(self, q: Tensor, bootstraps: Tensor, windows: Windows, progress: float) -> Loss:
        steps, heads = windows.steps, q.shape[2]

        def per_head(array: Any) -> Tensor:
            tensor = torch.as_tensor(array, device=q.device).unsqueeze(2)
            return tensor.expand(-1, -1, heads, *tensor.shape[3:])

        q_next, action, valid = (
            q[1:].detach(),
            per_head(steps.action).long(),
            per_head(windows.valid),
        )
        allowed = per_head(windows.states.can_start[1:])
        pi = self.choices.policy(q_next, allowed, self.temperature.at(progress))
        if self.may_stop:
            pi = pi * (self.choices.expectation(q_next, pi) > 0).unsqueeze(-1)
        targets, trace = _retrace(
            self.choices,
            bootstraps[1:],
            pi,
            action,
            per_head(steps.action_probability),
            torch.as_tensor(steps.reward, device=q.device).reshape(*valid.shape[:2], -1),
            per_head(~steps.terminated) * self.gamma,
            per_head(windows.trace_ends),
            self.uncorrected.at(progress),
        )
        loss = squared_error(self.choices.value(q[:-1], action), targets, valid)
        mean_trace = trace.sum().item() / max(trace.numel(), 1)  # a window of one step has none
        return loss._replace(metrics=loss.metrics | {"mean_trace": mean_trace})

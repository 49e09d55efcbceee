"""Off-policy targets for a discovered option's own action values."""

import torch
from torch import Tensor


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
    one_step = reward + discount * (pi_next * q_next).sum(-1)
    taken = action[1:].unsqueeze(-1)
    q_taken, pi_taken = (each[:-1].gather(-1, taken).squeeze(-1) for each in (q_next, pi_next))
    trace = (pi_taken / behaviour[1:]).clamp(max=1).masked_fill(last[:-1], 0)
    carry = discount[:-1] * trace
    rows = [*(one_step[:-1] - carry * q_taken).unbind(), one_step[-1]]
    for t, weight in reversed(list(enumerate(carry.unbind()))):
        rows[t] = rows[t].addcmul(weight, rows[t + 1])
    return torch.stack(rows)

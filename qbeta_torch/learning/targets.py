"""Forward-view targets, as pure functions on time-major tensors.

T is time, B the batch and O the options. Row t of a `_next` argument belongs to the state that
step t arrived in. Terminal states and options that cannot start may hold anything, NaN included,
so every zero weight selects with `where` and does not multiply.
"""

import torch
from torch import Tensor

from qbeta_torch.learning.traces import Trace, qbeta_trace, trace_weights


@torch.no_grad()
def qbeta_targets(
    q_next: Tensor,
    mu_next: Tensor,
    option: Tensor,
    reward: Tensor,
    discount: Tensor,
    beta: Tensor | float,
    last: Tensor,
    *,
    trace: Trace = qbeta_trace,
) -> Tensor:
    """Return the Q(β) target G for q(S_t, option_t), as [T, B] in the dtype of `q_next`.

        v   = Σ_o' μ(o') q(o')
        q̃   = (1 − β) q(o) + β v
        c   = stay + switch · μ(o), which by default is 1 − β + β μ(o)
        G_t = R_{t+1} + γ_{t+1} [q̃ + c (G_{t+1} − q(o))]     without the c term on a last step

    Args:
        q_next: [T, B, O], the values at the state arrived in.
        mu_next: [T, B, O], the target policy over options there.
        option: [T, B] integers, the running option.
        reward: [T, B].
        discount: [T, B], γ, or 0 where the episode terminated.
        beta: [T, B] or a number, β of the running option at the state arrived in.
        last: [T, B] bools, whether the step ends its segment. Row T − 1 always does.
        trace: gives stay and switch from β, μ(o) and ρ = 1. One that returns zeros makes this the
            one-step target. At β = 1 the default is Tree-Backup (Precup et al., 2000).
    """
    beta = torch.as_tensor(beta, dtype=q_next.dtype, device=q_next.device)
    steps = {"option": option, "reward": reward, "discount": discount, "last": last}
    _check_shapes(q_next, {"mu_next": mu_next}, steps | ({"beta": beta} if beta.ndim else {}))
    if option.is_floating_point():
        raise ValueError(f"option must hold integers, not {option.dtype}")
    mu_next, reward, discount = (x.to(q_next.dtype) for x in (mu_next, reward, discount))

    running = option.long().unsqueeze(-1)
    q_running = q_next.gather(-1, running).squeeze(-1)
    mu_running = mu_next.gather(-1, running).squeeze(-1)
    q_tilde = _weigh(1 - beta, q_running) + _weigh(beta, _weigh(mu_next, q_next).sum(-1))
    stay, switch = trace_weights(trace, beta, mu_running, torch.ones_like(mu_running))
    carry = _weigh(discount, stay + _weigh(switch, mu_running))
    goes_on = ~last.bool() & (carry != 0)

    # G_t = one_step_t + carry_t (G_{t+1} − q), with all that does not need G_{t+1} done at once.
    one_step = reward + _weigh(discount, q_tilde)
    offset = one_step - carry * q_running
    rows = list(one_step.unbind())
    offsets, carries, going_on = offset.unbind(), carry.unbind(), goes_on.unbind()
    for t in reversed(range(len(rows) - 1)):
        rows[t] = torch.where(going_on[t], offsets[t].addcmul(carries[t], rows[t + 1]), rows[t])
    return torch.stack(rows) if rows else one_step


def plain_targets(
    q_next: Tensor,
    mu_next: Tensor,
    option: Tensor,
    reward: Tensor,
    discount: Tensor,
    option_ended: Tensor,
    last: Tensor,
) -> Tensor:
    """Return the segment's discounted rewards plus v where the option ended, or q where it was cut.

    That is the Q(β) target with the sampled end, 0 or 1, in the place of β.
    """
    return qbeta_targets(
        q_next, mu_next, option, reward, discount, option_ended, last | option_ended, trace=_uncut
    )


def _uncut(beta: Tensor, mu: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
    return torch.ones_like(beta), torch.zeros_like(beta)


@torch.no_grad()
def all_options_targets(
    q: Tensor,
    q_next: Tensor,
    mu_next: Tensor,
    ratio: Tensor,
    reward: Tensor,
    discount: Tensor,
    beta: Tensor | float,
    last: Tensor,
    *,
    trace: Trace = qbeta_trace,
) -> Tensor:
    """Return a target q + D for every option, as [T, B, O]. Train those whose ratio is not 0.

        δ_t = R_{t+1} + γ_{t+1} q̃ − q
        D_t = ρ_t δ_t + γ_{t+1} [stay · D_{t+1} + switch · Σ_o' μ(o') D_{t+1}(o')]

    Args:
        q: [T, B, O], the values at the state left.
        q_next, mu_next, reward, discount: as in `qbeta_targets`.
        ratio: [T, B, O], ρ = π_o(A_t) / b(A_t). For a deterministic option, 1 if it would have
            taken A_t and 0 if not.
        beta: [T, B, O] or a number, β of each option at the state arrived in.
        last: [T, B] bools, whether the next row does not continue this episode. The ends of
            segments do not count. Row T − 1 always does.
        trace: gives stay and switch, by default min(1, ρ_t) (1 − β) and min(1, ρ_t) β.
    """
    beta = torch.as_tensor(beta, dtype=q_next.dtype, device=q_next.device)
    _check_shapes(
        q_next,
        {"q": q, "mu_next": mu_next, "ratio": ratio} | ({"beta": beta} if beta.ndim else {}),
        {"reward": reward, "discount": discount, "last": last},
    )
    mu_next, ratio = mu_next.to(q_next.dtype), ratio.to(q_next.dtype)
    reward, discount = (x.to(q_next.dtype).unsqueeze(-1) for x in (reward, discount))

    v_next = _weigh(mu_next, q_next).sum(-1, keepdim=True)
    q_tilde = _weigh(1 - beta, q_next) + _weigh(beta, v_next)
    corrections = _weigh(ratio, reward + _weigh(discount, q_tilde) - q)

    cut = last.bool().unsqueeze(-1) | (discount == 0)
    carry = discount.masked_fill(cut, 0) * (ratio != 0)
    stay, switch = trace_weights(trace, beta, mu_next, ratio)
    weights = (_weigh(carry, stay), _weigh(carry, switch), mu_next.masked_fill(cut, 0))
    stays, switches, mu = (weight.unbind() for weight in weights)
    no_stay, no_switch, no_mu = ((weight == 0).unbind() for weight in weights)
    rows = corrections.unbind()
    for t in reversed(range(len(rows) - 1)):
        switched = (mu[t] * rows[t + 1].masked_fill(no_mu[t], 0)).sum(-1, keepdim=True)
        rows[t].addcmul_(stays[t], rows[t + 1].masked_fill(no_stay[t], 0))
        rows[t].addcmul_(switches[t], switched.masked_fill(no_switch[t], 0))
    return q + corrections


def _weigh(weight: Tensor, value: Tensor) -> Tensor:
    return (weight * value).masked_fill_(weight == 0, 0)


def _check_shapes(
    q_next: Tensor, per_option: dict[str, Tensor], per_step: dict[str, Tensor]
) -> None:
    """Broadcasting would turn most wrong shapes into wrong numbers."""
    if q_next.ndim != 3 or not q_next.is_floating_point():
        raise ValueError(
            f"q_next must be [T, B, O] floats, not {list(q_next.shape)} {q_next.dtype}"
        )
    for tensors, shape in ((per_option, q_next.shape), (per_step, q_next.shape[:2])):
        for name, tensor in tensors.items():
            if tensor.shape != shape:
                raise ValueError(f"{name} must have shape {list(shape)}, not {list(tensor.shape)}")

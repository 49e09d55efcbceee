"""Forward-view targets, as pure functions on time-major tensors.

T is time, B the batch and O the options. Row t of a `_next` argument belongs to the state that
step t arrived in. Each is a case of `traced_returns`.
"""

import torch
from torch import Tensor

from qbeta_torch.learning.recursion import traced_returns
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
    # Only the running option has ρ = 1. Where a segment begins its value cancels, so 0 will do.
    running = option.long().unsqueeze(-1)
    ratio = running == torch.arange(q_next.shape[-1], device=q_next.device)
    q = q_next.masked_fill((last.bool() | (discount == 0)).unsqueeze(-1), 0).roll(1, 0)
    q[:1] = 0
    beta = beta.unsqueeze(-1).expand_as(q_next)
    targets = all_options_targets(
        q, q_next, mu_next, ratio, reward, discount, beta, last, trace=trace
    )
    return targets.gather(-1, running).squeeze(-1)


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
    weights = trace_weights(trace, beta, mu_next.to(q_next.dtype), ratio.to(q_next.dtype))
    return _returns(q, q_next, mu_next, ratio, reward, discount, beta.expand_as(q), *weights, last)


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
    following = action.long().roll(-1, 0).unsqueeze(-1)
    q = q_next.gather(-1, following).roll(1, 0).nan_to_num(0, 0, 0)
    trace = (pi_next.gather(-1, following) / behaviour.roll(-1, 0).unsqueeze(-1)).clamp(max=1)
    v, one = (pi_next * q_next).sum(-1, keepdim=True), torch.ones_like(q)
    return _returns(q, v, one, one, reward, discount, one, trace, 0 * one, last).squeeze(-1)


def _returns(q: Tensor, *others: Tensor) -> Tensor:
    """`traced_returns` in double precision, from and to tensors like `q`."""
    arrays = (each.cpu().double().contiguous().numpy(force=True) for each in (q, *others))
    return torch.from_numpy(traced_returns(*arrays)).to(q)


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

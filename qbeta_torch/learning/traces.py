"""The trace: how much of a later step's error flows back to an earlier one."""

import logging
from typing import Protocol

import torch
from torch import Tensor

from qbeta_torch.errors import InputError

log = logging.getLogger(__name__)


class Trace(Protocol):
    """A function that weighs later errors."""

    def __call__(self, beta: Tensor, mu: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights `stay` and `switch`, elementwise. The trace is c = stay + switch · μ.

        `stay` weighs the later errors of the same option, and `switch` those of the options that
        μ would choose next. `beta` and `mu` are β(s', o) and μ(o | s') at the state arrived in.
        `ratio` is ρ of the step just taken, which is 1 unless all options are trained at once.
        """


def qbeta_trace(beta: Tensor, mu: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's c = 1 − β + β μ, times ρ clipped at 1 as in Retrace (Munos et al., 2016)."""
    clipped = ratio.clamp(max=1)
    return clipped * (1 - beta), clipped * beta


def check_trace(trace: Trace) -> None:
    """Refuse a trace that looks along an axis, since the axes differ from call to call."""
    beta, mu, ratio = torch.rand(3, 4, 6, generator=torch.Generator().manual_seed(0))
    whole = torch.stack(trace_weights(trace, beta, mu, ratio))
    column = [each.reshape(-1, 1) for each in (beta, mu, ratio)]
    if not torch.allclose(torch.stack(trace_weights(trace, *column)).view_as(whole), whole):
        raise InputError(
            "A trace must be elementwise: each weight may depend only on the β, μ and ρ in its own "
            "place. The tensors do not always have an axis for the options."
        )
    if (whole < 0).any() or (whole > torch.stack([1 - beta, beta]) + 1e-6).any():
        log.warning("The trace's weights leave the range from 0 to (1 − β, β), so it may diverge.")


def trace_weights(trace: Trace, beta: Tensor, mu: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
    weights = trace(beta.expand_as(mu), mu, ratio)
    if not isinstance(weights, tuple | list) or len(weights) != 2:
        raise InputError(f"A trace must return (stay, switch), not {type(weights).__name__}.")
    stay, switch = (torch.as_tensor(weight).to(mu) for weight in weights)
    if {stay.shape, switch.shape} - {mu.shape, ()}:
        raise InputError(f"A trace must return numbers, or tensors of shape {list(mu.shape)}.")
    return stay.expand_as(mu), switch.expand_as(mu)

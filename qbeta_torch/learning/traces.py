"""The trace: how much of a later step's error flows back to an earlier one."""

from typing import Protocol

from torch import Tensor


class Trace(Protocol):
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

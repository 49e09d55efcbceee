"""The parts that docs/discovery.md takes away, written as users' extensions."""

from torch import Tensor


def one_step(beta: Tensor, mu: Tensor, ratio: Tensor) -> tuple[float, float]:
    return 0.0, 0.0

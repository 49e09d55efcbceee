"""A pass is a result on arrays, with the function that takes a gradient back through it.

Autograd sees a whole pass as one node, and acting uses the result with no tensors at all.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.compiling import jit

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning. A kernel
# must leave no sums to another kernel: it would round differently once loaded from Numba's cache.
kernel: Any = jit(fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")


class Pass(NamedTuple):
    """`backward` takes the gradient of the outputs, and returns one for each source."""

    outputs: np.ndarray
    backward: Callable[[np.ndarray], Sequence[np.ndarray]] = lambda _: ()

    def attached(self, sources: Sequence[Tensor]) -> Tensor:
        """Return the outputs as a tensor whose gradient reaches `sources`."""
        if sources and torch.is_grad_enabled():
            return _Node.apply(self, *sources)
        return torch.from_numpy(self.outputs)


class _Node(torch.autograd.Function):
    """The sources are arguments only so that they get their gradients."""

    @staticmethod
    def forward(context: Any, done: Pass, *_: Tensor) -> Tensor:
        context.back = done.backward
        return torch.from_numpy(done.outputs)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, *map(torch.from_numpy, context.back(gradient.contiguous().numpy()))


def by_autograd(module: nn.Module, inputs: np.ndarray) -> Pass:
    """The pass of a module that has no kernel. Its sources are the parameters."""
    outputs = module(torch.from_numpy(inputs))

    def backward(gradient: np.ndarray) -> list[np.ndarray]:
        with torch.enable_grad():  # as an argument, the gradient would cost a second of imports
            total = (outputs * torch.from_numpy(gradient)).sum()
        return [each.numpy() for each in torch.autograd.grad(total, list(module.parameters()))]

    return Pass(outputs.detach().numpy(), backward)


def views(*tensors: Tensor) -> list[np.ndarray]:
    """They share the tensors' memory, and so follow every change that is made in place."""
    return [tensor.detach().numpy() for tensor in tensors]

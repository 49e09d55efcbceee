"""The default body and the head, forward and backward, without autograd.

At these sizes torch spends more time around its matrix products than in them. Here it does the
products alone, and one compiled pass does each layer's bias, LayerNorm and ReLU.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.compiling import jit

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning. A kernel
# must leave no sums to another kernel: it would round differently once loaded from Numba's cache.
kernel: Any = jit(fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")
NARROW = 12  # columns


class _Layer(NamedTuple):
    weight: Tensor
    transposed: Tensor
    vectors: tuple[np.ndarray, ...]  # the bias, and LayerNorm's gain and shift
    epsilon: float
    parameters: list[Tensor]


class _Record(NamedTuple):
    """What a layer's backward pass needs from its forward pass."""

    inputs: Tensor
    normalised: np.ndarray
    inverse_deviations: np.ndarray


def can_compile(body: nn.Module) -> bool:
    """Whether the body is what the kernels compute, which it may not be after an edit."""
    kinds = [type(module).__name__ for module in body.children()]
    return kinds == ["Linear", "LayerNorm", "ReLU"] * (len(kinds) // 3)


class CompiledLayers:
    """Shares the modules' memory, so it follows every change that is made to them in place."""

    def __init__(self, body: nn.Module, head: nn.Linear) -> None:
        self.hidden = []
        modules = list(body.children())
        for linear, norm in zip(modules[::3], modules[1::3], strict=True):
            assert isinstance(norm, nn.LayerNorm)
            parameters: list[Tensor] = [*linear.parameters(), *norm.parameters()]
            weight, *vectors = (parameter.detach() for parameter in parameters)
            arrays = tuple(vector.numpy() for vector in vectors)
            self.hidden.append(_Layer(weight, weight.T, arrays, norm.eps, parameters))
        self._head = head
        self.weight, self.bias = head.weight.detach(), head.bias.detach()
        self._transposed = self.weight.T
        self._records: list[_Record] = []
        self._features = torch.empty(0)

    def forward(self, values: Tensor) -> Tensor:
        for layer in self.hidden:
            values = values.mm(layer.transposed)
            activate(values.numpy(), *layer.vectors, layer.epsilon, None)
        return self.bias.addmm(values, self._transposed)

    def forward_to_train(self, values: Tensor) -> Tensor:
        self._records = []
        for layer in self.hidden:
            inputs, values = values, values.mm(layer.transposed)
            normalised = np.empty(values.shape, np.float32)
            inverse = activate(values.numpy(), *layer.vectors, layer.epsilon, normalised)
            self._records.append(_Record(inputs, normalised, inverse))
        self._features = values
        return self.bias.addmm(values, self._transposed)

    def backward(self, gradient: Tensor, to_inputs: bool) -> Tensor:
        """Set each parameter's `grad`, given that of the first rows of the last outputs.

        Later rows count as having none. With `to_inputs`, return the inputs' gradient.
        """
        rows, weight = len(gradient), self.weight
        self._head.weight.grad = gradient.T.mm(self._features[:rows])
        self._head.bias.grad = gradient.sum(0)
        for layer, record in zip(self.hidden[::-1], self._records[::-1], strict=True):
            gradient, weight = gradient.mm(weight), layer.weight
            vectors = _differentiate(gradient.numpy(), *record[1:], *layer.vectors[1:])
            layer.parameters[0].grad = _weight_gradient(gradient, record.inputs[:rows])
            for parameter, vector in zip(layer.parameters[1:], vectors, strict=True):
                parameter.grad = torch.from_numpy(vector)
        return gradient.mm(weight) if to_inputs else gradient


def _weight_gradient(gradient: Tensor, inputs: Tensor) -> Tensor:
    """Torch's product is several times slower with few columns than with few rows."""
    if inputs.shape[1] <= NARROW:
        return inputs.T.mm(gradient).T.contiguous()
    return gradient.T.mm(inputs)


@kernel
def activate(
    values: np.ndarray,
    bias: np.ndarray,
    gain: np.ndarray,
    shift: np.ndarray,
    epsilon: float,
    normalised: np.ndarray | None,
) -> np.ndarray:
    """Add the bias, normalise and rectify in place. Return 1 over each row's deviation."""
    rows, width = values.shape
    zero, share = np.float32(0), np.float32(1 / width)
    inverse_deviations = np.empty(rows, np.float32)
    for row in range(rows):
        total = squares = zero
        for i in range(width):
            values[row, i] += bias[i]
            total += values[row, i]
        mean = total * share
        for i in range(width):
            squares += (values[row, i] - mean) * (values[row, i] - mean)
        inverse = np.float32(1) / np.sqrt(squares * share + np.float32(epsilon))
        inverse_deviations[row] = inverse
        for i in range(width):
            unit = (values[row, i] - mean) * inverse
            if normalised is not None:
                normalised[row, i] = unit
            output = unit * gain[i] + shift[i]
            values[row, i] = zero if output < zero else output
    return inverse_deviations


@kernel
def _differentiate(
    gradient: np.ndarray,
    normalised: np.ndarray,
    inverse_deviations: np.ndarray,
    gain: np.ndarray,
    shift: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take `gradient` back through `activate` in place. Return that of bias, gain and shift."""
    rows, width = gradient.shape
    zero, share = np.float32(0), np.float32(1 / width)
    of_bias, of_gain, of_shift = np.zeros_like(gain), np.zeros_like(gain), np.zeros_like(gain)
    of_unit = np.empty_like(gain)
    for row in range(rows):
        total = along = zero
        for i in range(width):
            unit, incoming = normalised[row, i], gradient[row, i]
            passed = incoming if unit * gain[i] + shift[i] > zero else zero
            of_gain[i] += passed * unit
            of_shift[i] += passed
            of_unit[i] = passed * gain[i]
            total += of_unit[i]
            along += of_unit[i] * unit
        total, along, inverse = total * share, along * share, inverse_deviations[row]
        for i in range(width):
            gradient[row, i] = (of_unit[i] - total - normalised[row, i] * along) * inverse
            of_bias[i] += gradient[row, i]
    return of_bias, of_gain, of_shift

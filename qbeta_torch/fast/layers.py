"""The default body and the head, forward and backward, as one node for autograd.

At these sizes torch spends more time around its matrix products than in them. Here it does the
products alone, and one compiled pass does each layer's bias, LayerNorm and ReLU.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.agent.network import Perceptron
from qbeta_torch.compiling import jit

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning. A kernel
# must leave no sums to another kernel: it would round differently once loaded from Numba's cache.
kernel: Any = jit(fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")
NARROW = 12  # columns


class _Layer(NamedTuple):
    """Views of one hidden layer's weights."""

    weight: Tensor
    transposed: Tensor
    vectors: tuple[np.ndarray, ...]  # the bias, and LayerNorm's gain and shift
    epsilon: float


class _Record(NamedTuple):
    """What a layer's backward pass needs from its forward pass."""

    inputs: Tensor
    normalised: np.ndarray
    inverse_deviations: np.ndarray


def can_compile(body: nn.Module) -> bool:
    """Whether the body is what the kernels compute, which it may not be after an edit."""
    kinds = [type(module).__name__ for module in body.children()]
    return isinstance(body, Perceptron) and kinds == ["Linear", "LayerNorm", "ReLU"] * (
        len(kinds) // 3
    )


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
            self.hidden.append(_Layer(weight, weight.T, arrays, norm.eps))
        self._parameters = [*body.parameters(), *head.parameters()]
        self.weight, self.bias = head.weight.detach(), head.bias.detach()
        self._transposed = self.weight.T

    def __call__(self, values: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return _Differentiable.apply(self, values, *self._parameters)
        for layer in self.hidden:
            values = values.mm(layer.transposed)
            activate(values.numpy(), *layer.vectors, layer.epsilon, None)
        return self.bias.addmm(values, self._transposed)


class _Differentiable(torch.autograd.Function):
    """The layers with their gradient. The parameters are arguments only so that they get theirs."""

    @staticmethod
    def forward(context: Any, layers: CompiledLayers, values: Tensor, *_: Tensor) -> Tensor:
        records, values = [], values.detach()
        for layer in layers.hidden:
            inputs, values = values, values.mm(layer.transposed)
            normalised = np.empty(values.shape, np.float32)
            inverse = activate(values.numpy(), *layer.vectors, layer.epsilon, normalised)
            records.append(_Record(inputs, normalised, inverse))
        context.kept = layers, records, values
        return layers.bias.addmm(values, layers.weight.T)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        layers, records, features = context.kept
        # The last states of a batch's windows have no gradient, so their rows are left out.
        size, width = gradient.shape
        rows = size - int((gradient.numpy().ravel()[::-1] != 0).argmax()) // width
        gradient, weight = gradient[:rows], layers.weight
        found = [gradient.T.mm(features[:rows]), gradient.sum(0)]
        for layer, record in zip(layers.hidden[::-1], records[::-1], strict=True):
            gradient, weight = gradient.mm(weight), layer.weight
            vectors = _differentiate(gradient.numpy(), *record[1:], *layer.vectors[1:])
            of_weight = _weight_gradient(gradient, record.inputs[:rows])
            found = [of_weight, *map(torch.from_numpy, vectors), *found]
        if not context.needs_input_grad[1]:
            return None, None, *found
        return None, nn.functional.pad(gradient.mm(weight), (0, 0, 0, size - rows)), *found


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

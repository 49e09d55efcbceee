"""The default body and the head as one pass.

At these sizes torch spends more time around its matrix products than in them. Here one kernel does
each layer's bias, LayerNorm and ReLU.
"""

import numpy as np
from torch import nn

from qbeta_torch.agent.network import Layers, Perceptron
from qbeta_torch.fast.passes import Pass, kernel, views


def can_compile(body: nn.Module) -> bool:
    """Whether the body is what the kernels compute, which it may not be after an edit."""
    kinds = [type(module).__name__ for module in body.children()]
    return isinstance(body, Perceptron) and kinds == ["Linear", "LayerNorm", "ReLU"] * (
        len(kinds) // 3
    )


class CompiledLayers:
    """`Layers.values`. Its sources are the inputs and `parameters`, if they need a gradient."""

    def __init__(self, network: Layers) -> None:
        self.parameters = [*network.body.parameters(), *network.head.parameters()]
        *hidden, self._weight, self._bias, self._scale = views(*self.parameters, network.scale)
        # Each layer has a weight, a bias, and LayerNorm's gain and shift.
        self._hidden = [hidden[first : first + 4] for first in range(0, len(hidden), 4)]
        self._epsilons = [m.eps for m in network.body.children() if isinstance(m, nn.LayerNorm)]
        self._shape = (-1, network.heads, network.choices.width)

    def __call__(self, values: np.ndarray) -> Pass:
        records, scale = [], self._scale.item()
        for (weight, bias, gain, shift), epsilon in zip(self._hidden, self._epsilons, strict=True):
            inputs, normalised = values, values @ weight.T
            values, inverse_deviations = _activate(normalised, bias, gain, shift, epsilon)
            records.append((inputs, weight, normalised, inverse_deviations, gain, shift))

        def backward(
            gradient: np.ndarray, to_weights: bool = True, to_inputs: bool = False
        ) -> list[np.ndarray]:
            # The last states of a batch's windows have no gradient, so their rows are left out.
            rows = len(values) - (gradient.ravel()[::-1] != 0).argmax() // len(self._bias)
            gradient, above = gradient[:rows].reshape(rows, -1) * scale, self._weight
            found = [gradient.T @ values[:rows], gradient.sum(0)] if to_weights else []
            for inputs, weight, *record in reversed(records):
                gradient, above = gradient @ above, weight
                vectors = _differentiate(gradient, *record)
                found = [gradient.T @ inputs[:rows], *vectors, *found] if to_weights else []
            if not to_inputs:
                return found
            of_inputs = np.empty((len(values), above.shape[1]), np.float32)
            np.matmul(gradient, above, out=of_inputs[:rows])
            of_inputs[rows:] = 0
            return [of_inputs, *found]

        outputs = values @ np.ascontiguousarray(self._weight.T)  # twice as fast for a narrow head
        outputs = (outputs + self._bias) * scale
        return Pass(outputs.reshape(self._shape), backward)


@kernel
def _activate(
    values: np.ndarray, bias: np.ndarray, gain: np.ndarray, shift: np.ndarray, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """Add the bias and normalise in place. Return the outputs, and 1 over each row's deviation."""
    rows, width = values.shape
    zero, share = np.float32(0), np.float32(1 / width)
    outputs, inverse_deviations = np.empty_like(values), np.empty(rows, np.float32)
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
            values[row, i] = unit = (values[row, i] - mean) * inverse
            output = unit * gain[i] + shift[i]
            outputs[row, i] = zero if output < zero else output
    return outputs, inverse_deviations


@kernel
def _differentiate(
    gradient: np.ndarray,
    normalised: np.ndarray,
    inverse_deviations: np.ndarray,
    gain: np.ndarray,
    shift: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take `gradient` back through `_activate` in place. Return that of bias, gain and shift."""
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

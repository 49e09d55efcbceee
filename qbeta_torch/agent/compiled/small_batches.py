"""The default network on a few observations, where calling torch costs more than the arithmetic."""

from collections.abc import Callable

import numpy as np
from torch import nn

from qbeta_torch.agent.compiled.layers import CompiledLayers, activate, kernel
from qbeta_torch.agent.encoders import MAX_DEVIATIONS, Categories, FourierFeatures, Standardiser

MAX_PRODUCTS = 1_000_000  # beyond this, torch's matrix product wins

Encoder = Callable[[np.ndarray], np.ndarray]


class SmallBatchNetwork:
    def __init__(self, encode: Encoder, layers: CompiledLayers, scale: np.ndarray) -> None:
        self._encode, self._scale = encode, scale
        self._hidden = [(each.weight.numpy(), each.vectors, each.epsilon) for each in layers.hidden]
        self._weight, self._bias = layers.weight.numpy(), layers.bias.numpy()
        weights = self._weight.size + sum(weight.size for weight, _, _ in self._hidden)
        self.max_rows = MAX_PRODUCTS // weights

    def __call__(self, part: np.ndarray) -> np.ndarray:
        values = self._encode(part)
        for weight, vectors, epsilon in self._hidden:
            values = _product(values, weight)
            activate(values, *vectors, epsilon, None)
        return (_product(values, self._weight) + self._bias) * self._scale


def array_encoder(encoder: nn.Module) -> Encoder | None:
    """The encoder as a function on arrays, unless it has weights to learn."""
    match list(encoder.children()):
        case [Categories(embedding=None) as categories]:
            offsets, total = categories.offsets.numpy(), categories.total
            return lambda indices: _one_hot(indices, offsets, total)
        case [Standardiser() as standardiser]:
            sines = np.zeros((0, 0), np.float32), np.zeros(0, np.float32)
        case [Standardiser() as standardiser, FourierFeatures() as waves]:
            sines = waves.frequencies.numpy(), waves.phases.numpy()
        case _:
            return None
    mean, gain = standardiser.mean.numpy(), standardiser.gain.numpy()
    return lambda values: _standardise(values, mean, gain, *sines)


@kernel
def _one_hot(indices: np.ndarray, offsets: np.ndarray, total: int) -> np.ndarray:
    encoded = np.zeros((len(indices), total), np.float32)
    for row, column in np.ndindex(indices.shape):
        encoded[row, offsets[column] + indices[row, column]] = 1
    return encoded


@kernel
def _standardise(
    values: np.ndarray,
    mean: np.ndarray,
    gain: np.ndarray,
    frequencies: np.ndarray,
    phases: np.ndarray,
) -> np.ndarray:
    rows, width = values.shape
    encoded = np.empty((rows, width + len(phases)), np.float32)
    for row in range(rows):
        for i in range(width):
            scaled = (values[row, i] - mean[i]) * gain[i]
            encoded[row, i] = min(MAX_DEVIATIONS, max(-MAX_DEVIATIONS, scaled))
        for wave in range(len(phases)):
            angle = phases[wave]
            for i in range(width):
                angle += encoded[row, i] * frequencies[i, wave]
            encoded[row, width + wave] = np.sin(angle)
    return encoded


@kernel
def _product(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """values @ weight.T."""
    outputs = np.empty((len(values), len(weight)), np.float32)
    for unit in range(len(weight)):
        for row in range(len(values)):
            total = np.float32(0)
            for i in range(weight.shape[1]):
                total += values[row, i] * weight[unit, i]
            outputs[row, unit] = total
    return outputs

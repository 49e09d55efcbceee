"""The default network on a few observations, where calling torch costs more than the arithmetic."""

import numpy as np

from qbeta_torch.agent.encoders import MAX_DEVIATIONS, PACE, FourierFeatures, Standardiser
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.fast.layers import CompiledLayers, activate, kernel

MAX_PRODUCTS = 1_000_000  # beyond this, torch's matrix product wins


class SmallBatchNetwork:
    """The layers as a function on arrays. It shares the weights' memory."""

    def __init__(self, layers: CompiledLayers) -> None:
        self._hidden = [(each.weight.numpy(), each.vectors, each.epsilon) for each in layers.hidden]
        self._weight, self._bias = layers.weight.numpy(), layers.bias.numpy()
        weights = self._weight.size + sum(weight.size for weight, _, _ in self._hidden)
        self.max_rows = MAX_PRODUCTS // weights

    def __call__(self, values: np.ndarray) -> np.ndarray:
        for weight, vectors, epsilon in self._hidden:
            values = _product(values, weight)
            activate(values, *vectors, epsilon, None)
        return _product(values, self._weight) + self._bias


def numbers_encoded(network: QNetwork, values: np.ndarray) -> np.ndarray | None:
    """What a network with one part encodes it as, or None unless that part is plain numbers."""
    first, *rest = network.encoders[0].children()
    if values.ndim > 2 or not isinstance(first, Standardiser):
        return None
    values = (values - first.mean.numpy()) * first.gain.numpy()
    values = np.minimum(np.maximum(values, -MAX_DEVIATIONS), MAX_DEVIATIONS)
    if network.waves:
        weight, phases = PACE * network.waves.weight.detach().numpy(), network.waves.phases
    elif rest and isinstance(rest[0], FourierFeatures):
        weight, phases = rest[0].frequencies.numpy().T, rest[0].phases
    else:
        return values
    return np.concatenate([values, np.sin(_product(values, weight) + phases.numpy())], 1)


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

"""The critic of exact actions."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.agent.network import Differentiable, Layers

GAIN = 2.0  # makes an amount vary about as much as a standardised input


class Critic(nn.Module):
    """Gives [N, heads, choices] from features and amounts. The first head has the values.

    With `slopes`, the layers have that many heads more, one for each amount. Each is multiplied by
    its amount and added to the values. Hidden units are slow to find such products among many
    inputs, and these are learned by the last layer alone.
    """

    def __init__(self, layers: Layers, slopes: int) -> None:
        super().__init__()
        self.layers, self._slopes = layers, slopes
        self._heads, self._share = layers.heads - slopes, 1 / math.sqrt(slopes or 1)

    def q(self, features: Tensor, amounts: Tensor) -> Tensor:
        """Return [N, choices]."""
        outputs = self.layers.values(torch.cat([features, GAIN * amounts], 1))
        if not self._slopes:
            return outputs[:, 0]
        return outputs[:, 0] + self._share * (amounts[..., None] * outputs[:, self._heads :]).sum(1)

    def on_arrays(self, features: np.ndarray, amounts: np.ndarray) -> Differentiable:
        """The inputs' gradient has the features' columns, and then the amounts' over `GAIN`."""
        inputs = np.concatenate([features, GAIN * amounts], 1, dtype=np.float32)
        outputs, through_the_layers = plain = self.layers.on_arrays(inputs)
        if not self._slopes:
            return plain
        factors = (self._share * amounts).astype(np.float32)
        values, slopes = outputs[:, : self._heads].copy(), outputs[:, self._heads :]
        values[:, 0] += np.einsum("na,nac->nc", factors, slopes)

        def backward(gradient: np.ndarray, to_weights: bool, to_inputs: bool) -> np.ndarray | None:
            of_outputs = np.concatenate([gradient, factors[..., None] * gradient[:, :1]], 1)
            found: np.ndarray | None = through_the_layers(of_outputs, to_weights, to_inputs)
            if found is not None:
                direct = np.einsum("nac,nc->na", slopes, gradient[:, 0])
                found[:, -self._slopes :] += self._share / GAIN * direct
            return found

        return Differentiable(values, backward)

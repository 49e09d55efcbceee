"""The state-option Q network."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.domains.spaces import Part
from qbeta_torch.errors import InputError, brief
from qbeta_torch.learning.encoders import Standardiser, encoder

# Given the shape of one encoded observation, makes the module that turns it into features.
BodyFactory = Callable[[tuple[int, ...]], nn.Module]


def perceptron(inputs: int, hidden: Sequence[int]) -> nn.Module:
    layers: list[nn.Module] = []
    for fan_in, width in pairwise([inputs, *hidden]):
        layers += [nn.Linear(fan_in, width), nn.LayerNorm(width), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)


class QNetwork(nn.Module):
    """Encoders, a body and a linear head: [N, heads, options] in the environment's reward units.

    There is one head for each β learned. The layers work on values of about 1, and `scale`
    converts. The head starts at zero, so learning does not depend on the size of the rewards.
    """

    scale: Tensor

    def __init__(
        self,
        parts: Sequence[Part],
        options: int,
        hidden: Sequence[int],
        heads: int = 1,
        waves: int = 0,
        frequency: float = 1.0,
        body: BodyFactory | None = None,
    ) -> None:
        super().__init__()
        self.options, self.heads = options, heads
        self._own_body = body is not None
        keep_images = self._own_body and len(parts) == 1
        self.encoders = nn.ModuleList(encoder(p, waves, frequency, keep_images) for p in parts)
        blank = {
            f"part{i}": torch.from_numpy(np.zeros((2, *part.shape), part.dtype))
            for i, part in enumerate(parts)
        }
        with torch.no_grad():
            encoded = self._encode(blank)
            shape = tuple(encoded.shape[1:])
            self.body = body(shape) if body else perceptron(shape[0], hidden)
            features = _count_features(self.body, encoded)
        self.head = nn.Linear(features, heads * options)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        self.register_buffer("scale", torch.ones(()))

    def forward(self, states: dict[str, Tensor]) -> Tensor:
        outputs = self.head(self.body(self._encode(states))) * self.scale
        return outputs.view(len(outputs), self.heads, self.options)

    def forward_to_train(self, states: dict[str, Tensor]) -> Tensor:
        """With a user's dropout or batch norm switched on. They are off at all other times."""
        if not self._own_body:
            return self.forward(states)
        self.body.train()
        values = self.forward(states)
        self.body.eval()
        return values

    def _encode(self, states: dict[str, Tensor]) -> Tensor:
        encoded = [encode(states[f"part{i}"]) for i, encode in enumerate(self.encoders)]
        return encoded[0] if len(encoded) == 1 else torch.cat(encoded, 1)

    @torch.no_grad()
    def observe(self, states: dict[str, Tensor]) -> None:
        """Add these observations to the statistics that standardise the inputs."""
        for i, encode in enumerate(self.encoders):
            first = next(encode.children())
            if isinstance(first, Standardiser):
                first.observe(states[f"part{i}"])

    @torch.no_grad()
    def rescale(self, scale: float) -> None:
        """Change `scale` and keep the outputs, as in PopArt (van Hasselt et al., 2016)."""
        factor = self.scale / scale
        self.head.weight.mul_(factor)
        self.head.bias.mul_(factor)
        self.scale.fill_(scale)


def _count_features(body: nn.Module, encoded: Tensor) -> int:
    if not isinstance(body, nn.Module):
        raise InputError(f"The network factory returned {brief(body)}, not a torch.nn.Module.")
    shape = ["N", *encoded.shape[1:]]
    try:
        features = body.eval()(encoded)
    except RuntimeError as error:
        raise InputError(f"The network cannot take inputs of shape {shape}: {error}") from error
    if not isinstance(features, Tensor) or features.ndim != 2 or len(features) != len(encoded):
        raise InputError(f"The network must map inputs of shape {shape} to a tensor [N, features].")
    return features.shape[1]

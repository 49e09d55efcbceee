"""The state-option Q network."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.agent.compiled.layers import CompiledLayers, can_compile
from qbeta_torch.agent.compiled.small_batches import SmallBatchNetwork, array_encoder
from qbeta_torch.agent.encoders import Standardiser, encoder
from qbeta_torch.domains.parts import Part
from qbeta_torch.errors import InputError, brief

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
        gap_scale: float = 1.0,
        compiled: bool = True,
    ) -> None:
        super().__init__()
        self.parts = list(parts)
        self.options, self.heads, self.gap_scale = options, heads, gap_scale
        self._may_compile = compiled and body is None
        keep_images = body is not None and len(parts) == 1
        self.encoders = nn.ModuleList(
            encoder(p, waves, frequency, keep_images, compiled) for p in parts
        )
        blank = [torch.from_numpy(np.zeros((2, *part.shape), part.dtype)) for part in parts]
        with torch.no_grad():
            encoded = self.encode(blank)
            shape = tuple(encoded.shape[1:])
            self.body = body(shape) if body else perceptron(shape[0], hidden)
            features = _count_features(self.body, encoded)
        self.head = nn.Linear(features, heads * options)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        self.register_buffer("scale", torch.ones(()))

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not go on reading the original's weights."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("_compiled", "_small_batches")
        }

    @cached_property
    def _compiled(self) -> CompiledLayers | None:
        usable = self._may_compile and self.scale.device.type == "cpu" and can_compile(self.body)
        return CompiledLayers(self.body, self.head) if usable else None

    @cached_property
    def _small_batches(self) -> SmallBatchNetwork | None:
        if not self._compiled or len(self.encoders) > 1:
            return None
        encode = array_encoder(self.encoders[0])
        return SmallBatchNetwork(encode, self._compiled, self.scale.numpy()) if encode else None

    def infer(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Run `forward`, from arrays to an array."""
        if self._small_batches and len(parts[0]) <= self._small_batches.max_rows:
            return self._small_batches(parts[0]).reshape(-1, self.heads, self.options)
        device = self.scale.device
        with torch.inference_mode():
            inputs = [torch.from_numpy(part).to(device) for part in parts]
            return self.forward(inputs).cpu().numpy()

    def forward(self, parts: Sequence[Tensor]) -> Tensor:
        return self.values(self.encode(parts))

    def values(self, encoded: Tensor) -> Tensor:
        if self._compiled and not torch.is_grad_enabled():
            return self._in_reward_units(self._compiled.forward(encoded))
        return self._in_reward_units(self.head(self.body(encoded)))

    def values_to_train(self, encoded: Tensor) -> tuple[Tensor, Callable[[Tensor], None]]:
        """Return detached values, and a function that takes the gradient of their first rows.

        A user's dropout or batch norm is switched on. It is off at all other times.
        """
        if compiled := self._compiled:
            outputs = compiled.forward_to_train(encoded.detach())
        else:
            outputs = self.head(self.body.train()(encoded.clone()))  # it may work in place
            self.body.eval()

        def backward(gradient: Tensor) -> None:
            gradient = gradient.flatten(1) * self.scale
            if not compiled:
                outputs[: len(gradient)].backward(gradient)
                return
            gradient = compiled.backward(gradient, to_inputs=encoded.requires_grad)
            if encoded.requires_grad:
                encoded[: len(gradient)].backward(gradient)

        return self._in_reward_units(outputs.detach()), backward

    def q_from_outputs(self, values: Tensor, can_start: Tensor) -> Tensor:
        """Return q from the outputs, whose gaps to the best option are `gap_scale` times as wide.

        `values` is […, heads, options], and `can_start` is […, options].
        """
        if self.gap_scale == 1:
            return values
        best = values.where(can_start.unsqueeze(-2), -torch.inf).amax(-1, keepdim=True)
        return best.lerp(values, 1 / self.gap_scale)

    def _in_reward_units(self, outputs: Tensor) -> Tensor:
        return (outputs * self.scale).view(-1, self.heads, self.options)

    def encode(self, parts: Sequence[Tensor]) -> Tensor:
        encoded = [encode(part) for encode, part in zip(self.encoders, parts, strict=True)]
        return encoded[0] if len(encoded) == 1 else torch.cat(encoded, 1)

    @torch.no_grad()
    def observe(self, parts: Sequence[Tensor]) -> None:
        """Add these observations to the statistics that standardise the inputs."""
        for encode, part in zip(self.encoders, parts, strict=True):
            first = next(encode.children())
            if isinstance(first, Standardiser):
                first.observe(part)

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

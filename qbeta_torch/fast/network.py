"""`QNetwork` with its encoders and default layers compiled."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.domains.parts import Part
from qbeta_torch.fast.choices import compiled
from qbeta_torch.fast.encoders import CompiledEncoders
from qbeta_torch.fast.layers import CompiledLayers, can_compile


class CompiledQNetwork(QNetwork):
    """Where the layers or the device are not those of the kernels, it is a plain `QNetwork`."""

    def __init__(self, parts: Sequence[Part], choices: Choices, *args: Any, **kwargs: Any) -> None:
        super().__init__(parts, compiled(choices), *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not go on reading the original's weights."""
        return {k: v for k, v in vars(self).items() if k not in ("_encoders", "_layers")}

    @cached_property
    def _encoders(self) -> CompiledEncoders:
        return CompiledEncoders(self)

    @cached_property
    def _layers(self) -> CompiledLayers | None:
        return CompiledLayers(self) if self.scale.is_cpu and can_compile(self.body) else None

    def infer(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        if not self._layers:
            return super().infer(parts)
        return self._layers(self._encoders(parts).outputs).outputs

    def encode(self, parts: Sequence[Tensor]) -> Tensor:
        if not parts[0].is_cpu or any(part.requires_grad for part in parts):
            return super().encode(parts)
        encoders = self._encoders
        return encoders([part.numpy() for part in parts]).attached(encoders.parameters)

    def values(self, encoded: Tensor) -> Tensor:
        if not (layers := self._layers):
            return super().values(encoded)
        sources = [encoded] * encoded.requires_grad + layers.parameters
        return layers(encoded.detach().numpy(), encoded.requires_grad).attached(sources)

    def values_to_train(self, encoded: Tensor) -> Tensor:
        return self.values(encoded) if self._layers else super().values_to_train(encoded)

"""`QNetwork` with its encoders and default layers compiled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.domains.parts import Part
from qbeta_torch.fast.choices import compiled
from qbeta_torch.fast.encoders import CompiledEncoders
from qbeta_torch.fast.layers import CompiledLayers, can_compile


class _Passes:
    """They read the network's memory directly, so they hold only for as long as it stays put."""

    def __init__(self, network: QNetwork) -> None:
        self.encoders = CompiledEncoders(network)
        self.layers = CompiledLayers(network) if can_compile(network.body) else None
        self._tensors = [*network.parameters(), *network.buffers()]
        self._addresses = list(map(Tensor.data_ptr, self._tensors))

    def are_stale(self) -> bool:
        return self._addresses != list(map(Tensor.data_ptr, self._tensors))


class CompiledQNetwork(QNetwork):
    """Where the layers or the device are not those of the kernels, it is a plain `QNetwork`."""

    _kept: _Passes | None = None

    def __init__(self, parts: Sequence[Part], choices: Choices, *args: Any, **kwargs: Any) -> None:
        super().__init__(parts, compiled(choices), *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not go on reading the original's weights."""
        return vars(self) | {"_kept": None}

    def _passes(self) -> _Passes | None:
        if not self._kept or self._kept.are_stale():
            self._kept = _Passes(self) if self.scale.is_cpu else None
        return self._kept

    def infer(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        if not ((passes := self._passes()) and passes.layers):
            return super().infer(parts)
        return passes.layers(passes.encoders(parts).outputs).outputs

    def encode(self, parts: Sequence[Tensor]) -> Tensor:
        if not (passes := self._passes()) or any(part.requires_grad for part in parts):
            return super().encode(parts)
        encoders = passes.encoders
        return encoders([part.numpy() for part in parts]).attached(encoders.parameters)

    def values(self, encoded: Tensor) -> Tensor:
        if not ((passes := self._passes()) and (layers := passes.layers)):
            return super().values(encoded)
        sources = [encoded] * encoded.requires_grad + layers.parameters
        return layers(encoded.detach().numpy(), encoded.requires_grad).attached(sources)

    def values_to_train(self, encoded: Tensor) -> Tensor:
        passes = self._passes()
        return (
            self.values(encoded) if passes and passes.layers else super().values_to_train(encoded)
        )

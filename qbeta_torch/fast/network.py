"""`QNetwork` with its default layers compiled."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.domains.parts import Part
from qbeta_torch.fast.choices import compiled
from qbeta_torch.fast.codes import FoldedCodes
from qbeta_torch.fast.layers import CompiledLayers, can_compile
from qbeta_torch.fast.planes import SparsePlanes
from qbeta_torch.fast.reading import CompiledPointing, CompiledWords
from qbeta_torch.fast.small_batches import SmallBatchNetwork, numbers_encoded


class CompiledQNetwork(QNetwork):
    """Where the layers or the device are not those of the kernels, it is a plain `QNetwork`."""

    codes_encoder, text_encoder, pointing_layer = FoldedCodes, CompiledWords, CompiledPointing

    def __init__(self, parts: Sequence[Part], choices: Choices, *args: Any, **kwargs: Any) -> None:
        super().__init__(parts, compiled(choices), *args, **kwargs)
        for index, encoder in enumerate(self.encoders):
            if SparsePlanes.stands_in_for(encoder):
                self.encoders[index] = SparsePlanes(*encoder.children())

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not go on reading the original's weights."""
        return {k: v for k, v in vars(self).items() if k not in ("_layers", "_small_batches")}

    @cached_property
    def _layers(self) -> CompiledLayers | None:
        usable = self.scale.is_cpu and can_compile(self.body)
        return CompiledLayers(self.body, self.head) if usable else None

    @cached_property
    def _small_batches(self) -> SmallBatchNetwork | None:
        return SmallBatchNetwork(self._layers) if self._layers else None

    def infer(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        if not self._small_batches or len(parts[0]) > self._small_batches.max_rows:
            return super().infer(parts)
        encoded = numbers_encoded(self, parts[0]) if len(parts) == 1 else None
        if encoded is None:
            with torch.no_grad():
                encoded = self.encode([torch.from_numpy(part) for part in parts]).numpy()
        outputs = self._small_batches(encoded) * self.scale.numpy()
        return outputs.reshape(-1, self.heads, self.choices.width)

    def values(self, encoded: Tensor) -> Tensor:
        if not self._layers:
            return super().values(encoded)
        return self._in_reward_units(self._layers(encoded))

    def values_to_train(self, encoded: Tensor) -> Tensor:
        return self.values(encoded) if self._layers else super().values_to_train(encoded)

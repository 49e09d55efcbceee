"""The networks, with their encoders and default layers compiled."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.agent.actor_critic import ActorCritic
from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.network import Differentiable, Encoding, Layers, QNetwork, ToWeights
from qbeta_torch.fast.choices import compiled
from qbeta_torch.fast.encoders import CompiledEncoders
from qbeta_torch.fast.layers import CompiledLayers, can_compile
from qbeta_torch.fast.passes import Pass


class _Compiling(nn.Module):
    """Passes read the weights' memory directly, so they hold only for as long as it stays put."""

    _passes: dict[Callable[[Any], Any], Any]
    _tensors: Sequence[Tensor] = ()
    _addresses: Sequence[int] = ()

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not go on reading the original's weights."""
        return vars(self) | {"_passes": {}, "_tensors": (), "_addresses": ()}

    def _compiled(self, make: Callable[[Any], Any]) -> Any:
        """Return `make(self)`, or None on a device other than the CPU."""
        if self._addresses != list(map(Tensor.data_ptr, self._tensors)):
            self._passes, self._tensors = {}, [*self.parameters(), *self.buffers()]
            self._addresses = list(map(Tensor.data_ptr, self._tensors))
        if make not in self._passes:
            self._passes[make] = make(self) if self._tensors[0].is_cpu else None
        return self._passes[make]


def _layers(network: Layers) -> CompiledLayers | None:
    return CompiledLayers(network) if can_compile(network.body) else None


def _set_gradients(parameters: Sequence[Tensor], gradients: Sequence[np.ndarray]) -> None:
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = torch.from_numpy(np.ascontiguousarray(gradient))


class FastEncoding(_Compiling, Encoding):
    """`Encoding` as one pass."""

    def encode(self, parts: Sequence[Tensor]) -> Tensor:
        encoders = self._compiled(CompiledEncoders)
        if not encoders or encoders.is_sparse or any(part.requires_grad for part in parts):
            return super().encode(parts)
        arrays = self.with_goal_inputs([part.numpy() for part in parts])
        return encoders(arrays).attached(encoders.parameters)


class FastLayers(_Compiling, Layers):
    """`Layers` as one pass, where the body is the default one."""

    def add_layers(
        self, body: nn.Module, example: Tensor, choices: Choices, heads: int = 1
    ) -> Self:
        return super().add_layers(body, example, compiled(choices), heads)

    def values(self, encoded: Tensor) -> Tensor:
        if not (layers := self._compiled(_layers)):
            return super().values(encoded)
        sources = [encoded] * encoded.requires_grad + layers.parameters
        values, backward = layers(encoded.detach().numpy())
        return Pass(values, partial(backward, to_inputs=encoded.requires_grad)).attached(sources)

    def on_arrays(self, encoded: np.ndarray) -> Differentiable:
        if not (layers := self._compiled(_layers)):
            return super().on_arrays(encoded)
        values, gradients_of = layers(encoded)

        def backward(gradient: np.ndarray, to_weights: bool, to_inputs: bool) -> Any:
            found = gradients_of(gradient, to_weights, to_inputs)
            if to_weights:
                _set_gradients(layers.parameters, found[to_inputs:])
            return found[0] if to_inputs else None

        return Differentiable(values, backward)


class CompiledQNetwork(FastEncoding, FastLayers, QNetwork):
    """Acting and learning need no autograd at all."""

    def infer(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        if not (layers := self._compiled(_layers)):
            return super().infer(parts)
        encoded = self._compiled(CompiledEncoders)(self.with_goal_inputs(parts))
        return layers(encoded.outputs).outputs

    def to_train(self, parts: Sequence[np.ndarray]) -> tuple[np.ndarray, ToWeights]:
        encoders = self._compiled(CompiledEncoders)
        if not self._compiled(_layers) or encoders.is_sparse:
            return super().to_train(parts)
        encoded = encoders(self.with_goal_inputs(parts))
        values, through_the_layers = self.on_arrays(encoded.outputs)

        def backward(gradient: np.ndarray) -> None:
            of_encoded = through_the_layers(gradient, True, to_inputs=bool(encoders.parameters))
            if encoders.parameters:
                _set_gradients(encoders.parameters, encoded.backward(of_encoded))

        return values, backward


class CompiledActorCritic(FastEncoding, ActorCritic):
    """The same, for exact actions."""

    layers = FastLayers

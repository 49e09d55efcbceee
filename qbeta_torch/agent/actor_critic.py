"""The network for exact actions: an actor gives the real parts, and two critics value them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.network import BodyFactory, Encoding, Layers, Perceptron, outputs_of
from qbeta_torch.domains.parts import Part

GAIN = 2.0  # makes an amount vary about as much as a standardised input


class ActorCritic(Encoding):
    """A critic takes the amounts as inputs, and has a value for each choice of the finite parts,
    as in P-DQN (Xiong et al., 2018). All share the encoders and any body of the user's.
    """

    layers = Layers

    def __init__(
        self,
        parts: Sequence[Part],
        choices: Choices,
        amounts: int,
        hidden: Sequence[int],
        body: BodyFactory | None = None,
        **encoding: Any,
    ) -> None:
        super().__init__()
        example = self.add_encoders(parts, body is not None and len(parts) == 1, **encoding)
        self.body = body(tuple(example.shape[1:])) if body else Perceptron(example.shape[1], [])
        features = outputs_of(self.body, example).shape[1]

        def layers(inputs: int, outputs: Choices) -> Layers:
            made = Perceptron(inputs, hidden)
            return self.layers().add_layers(made, torch.zeros(2, inputs), outputs)

        self.first, self.second = (layers(features + amounts, choices) for _ in range(2))
        self.actor = layers(features, Choices(amounts))
        self.choices = self.first.choices

    @property
    def scale(self) -> Tensor:
        return self.first.scale

    def features(self, parts: Sequence[Tensor], to_train: bool = False) -> Tensor:
        """With `to_train`, a user's dropout or batch norm is switched on."""
        if isinstance(self.body, Perceptron):
            return self.encode(parts)
        features: Tensor = self.body.train(to_train)(self.encode(parts).clone())
        self.body.eval()
        return features

    def logits(self, features: Tensor) -> Tensor:
        """Return [N, amounts], whose tanh is the policy."""
        return self.actor.values(features)[:, 0]

    def q(self, features: Tensor, amounts: Tensor) -> Tensor:
        """Return [N, critics, choices]."""
        inputs = torch.cat([features, GAIN * amounts], 1)
        return torch.cat([self.first.values(inputs), self.second.values(inputs)], 1)

    def rescale(self, scale: float) -> None:
        self.first.rescale(scale)
        self.second.rescale(scale)

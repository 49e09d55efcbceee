"""The network for exact actions: an actor gives the real parts, and a critic values them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.critic import Critic
from qbeta_torch.agent.network import BodyFactory, Encoding, Layers, Perceptron, outputs_of
from qbeta_torch.domains.parts import Part

MOST_FORESEEN = 128  # numbers. More are a table, most of which is noise
FEW_AMOUNTS = 8  # with more, each changes a value too little for a plain critic to see


class ActorCritic(Encoding):
    """A critic takes the amounts as inputs, and has a value for each choice of the finite parts,
    as in P-DQN (Xiong et al., 2018). `second` is a second opinion, which only training consults.
    All share the encoders and any body of the user's.

    A critic's first head has the values. Its others predict how the `foreseen` parts will change.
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

        def layers(inputs: int, outputs: Choices, heads: int = 1) -> Layers:
            made = Perceptron(inputs, hidden)
            return self.layers().add_layers(made, torch.zeros(2, inputs), outputs, heads)

        numbers = {index: part.shape[0] for index, part in enumerate(parts) if part.kind == "real"}
        foresees = sum(numbers.values()) <= MOST_FORESEEN and not self.goal_inputs
        self.foreseen = list(numbers) if foresees else []
        heads = 1 + math.ceil(sum(numbers[index] for index in self.foreseen) / choices.width)
        self.has_many_amounts = amounts > FEW_AMOUNTS
        slopes = amounts * self.has_many_amounts
        self.critic, self.second = (
            Critic(layers(features + amounts, choices, heads + slopes), slopes) for _ in range(2)
        )
        self.actor = layers(features, Choices(amounts))
        self.choices = self.critic.layers.choices

    @property
    def scale(self) -> Tensor:
        return self.critic.layers.scale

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

    def rescale(self, scale: float) -> None:
        self.critic.layers.rescale(scale)
        self.second.layers.rescale(scale)

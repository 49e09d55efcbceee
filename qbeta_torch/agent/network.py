"""The state-option Q network."""

from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple, Protocol, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.encoders import LearnedFourierFeatures, Standardiser, encoder
from qbeta_torch.agent.goal_inputs import GoalInputs
from qbeta_torch.agent.reading import Pointing, Unread, Words
from qbeta_torch.domains.parts import Part
from qbeta_torch.errors import InputError, brief

# Given the shape of one encoded observation, makes the module that turns it into features.
BodyFactory = Callable[[tuple[int, ...]], nn.Module]
# Given the gradient of a network's outputs, sets the `grad` of its weights.
ToWeights = Callable[[np.ndarray], None]


class Backward(Protocol):
    def __call__(self, gradient: np.ndarray, to_weights: bool, to_inputs: bool) -> Any:
        """Take the values' gradient back, and set the weights' `grad` or return the inputs'."""


class Differentiable(NamedTuple):
    values: np.ndarray
    backward: Backward


class Perceptron(nn.Sequential):
    """The default body."""

    def __init__(self, inputs: int, hidden: Sequence[int]) -> None:
        super().__init__()
        for fan_in, width in pairwise([inputs, *hidden]):
            self.extend([nn.Linear(fan_in, width), nn.LayerNorm(width), nn.ReLU(inplace=True)])


class Encoding(nn.Module):
    """The first half of a network: from the parts of observations to one row of inputs."""

    def add_encoders(
        self,
        parts: Sequence[Part],
        keep_images: bool,
        waves: int = 0,
        frequency: float = 1.0,
        learn_frequencies: bool = False,
        reads_text: bool = True,
        goals: tuple[int, int] | None = None,
    ) -> Tensor:
        """Return an example of the inputs. `goals` numbers the achieved and desired goal."""
        self.parts, self.goal_inputs = list(parts), GoalInputs(parts, goals) if goals else None
        blank = [torch.from_numpy(np.zeros((2, *part.shape), part.dtype)) for part in parts]
        if self.goal_inputs:
            parts = [*parts, self.goal_inputs.part]
        self.numbers = [index for index, part in enumerate(parts) if part.kind == "real"]
        self.waves = None
        if learn_frequencies and waves and self.numbers:  # one set serves all real numbers
            inputs = sum(parts[index].shape[0] for index in self.numbers)
            self.waves, waves = LearnedFourierFeatures(inputs, waves, frequency), 0
        read = Words if reads_text else Unread
        self.encoders = nn.ModuleList(
            nn.Sequential(read())
            if part.kind == "text"
            else encoder(part, waves, frequency, keep_images)
            for part in parts
        )
        texts = [index for index, part in enumerate(parts) if part.kind == "text"]
        grids = [index for index, part in enumerate(parts) if part.kind == "codes"]
        self.pointed = list(product(texts, grids)) if reads_text else []
        self.pointing = nn.ModuleList(Pointing(parts[grid]) for _, grid in self.pointed)
        with torch.no_grad():
            return Encoding.encode(self, blank)  # a subclass's may need a finished network

    def tensors(self, parts: Sequence[np.ndarray]) -> list[Tensor]:
        device = cast(Tensor, self.scale).device  # the whole network has one
        return [torch.from_numpy(part).to(device) for part in parts]

    def with_goal_inputs(self, parts: Sequence[Any]) -> Sequence[Any]:
        return [*parts, self.goal_inputs(parts)] if self.goal_inputs else parts

    def encode(self, parts: Sequence[Tensor]) -> Tensor:
        parts = self.with_goal_inputs(parts)
        encoded = [encode(part) for encode, part in zip(self.encoders, parts, strict=True)]
        for point, (text, grid) in zip(self.pointing, self.pointed, strict=True):
            encoded.append(point(encoded[text], parts[grid]))
        if self.waves:
            encoded.append(self.waves(torch.cat([encoded[index] for index in self.numbers], 1)))
        return encoded[0] if len(encoded) == 1 else torch.cat(encoded, 1)

    @torch.no_grad()
    def observe(self, parts: Sequence[Tensor]) -> None:
        """Add these observations to the statistics that standardise the inputs."""
        for encode, part in zip(self.encoders, self.with_goal_inputs(parts), strict=True):
            first = next(encode.children())
            if isinstance(first, Standardiser):
                first.observe(part)


class Layers(nn.Module):
    """The second half: a body and a linear head, which give [N, heads, choices].

    The layers work on values of about 1, and `scale` converts to the environment's reward units.
    The head starts at zero, so learning does not depend on the size of the rewards.
    """

    scale: Tensor

    def add_layers(
        self, body: nn.Module, example: Tensor, choices: Choices, heads: int = 1
    ) -> Self:
        self.body, self.choices, self.heads = body, choices, heads
        self.head = nn.Linear(outputs_of(body, example).shape[1], heads * choices.width)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        self.register_buffer("scale", torch.ones(()))
        return self

    def values(self, encoded: Tensor) -> Tensor:
        return (self.head(self.body(encoded)) * self.scale).view(-1, self.heads, self.choices.width)

    def on_arrays(self, encoded: np.ndarray) -> Differentiable:
        """`values` on arrays, since tensors and autograd cost a small network much of its time."""
        inputs = torch.from_numpy(encoded).to(self.scale.device).requires_grad_()
        with torch.enable_grad():
            values = self.values(inputs)

        def backward(gradient: np.ndarray, to_weights: bool, to_inputs: bool) -> Any:
            total = (values * torch.from_numpy(gradient).to(values)).sum()
            total.backward(inputs=[inputs, *(self.parameters() if to_weights else [])])
            return inputs.grad.numpy(force=True) if to_inputs else None  # type: ignore[union-attr]

        return Differentiable(values.numpy(force=True), backward)

    @torch.no_grad()
    def rescale(self, scale: float) -> None:
        """Change `scale` and keep the outputs, as in PopArt (van Hasselt et al., 2016)."""
        factor = self.scale / scale
        for parameter in self.head.parameters():
            parameter.mul_(factor)
            if parameter.grad is not None:
                parameter.grad.div_(factor)
        self.scale.fill_(scale)


class QNetwork(Encoding, Layers):
    """The values of options or actions, with one head for each β that is learned."""

    def __init__(
        self,
        parts: Sequence[Part],
        choices: Choices,
        hidden: Sequence[int],
        heads: int = 1,
        body: BodyFactory | None = None,
        gap_scale: float = 1.0,
        **encoding: Any,
    ) -> None:
        super().__init__()
        self.gap_scale = gap_scale
        example = self.add_encoders(parts, body is not None and len(parts) == 1, **encoding)
        made = body(tuple(example.shape[1:])) if body else Perceptron(example.shape[1], hidden)
        self.add_layers(made, example, choices, heads)

    def infer(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Run `forward`, from arrays to an array."""
        with torch.inference_mode():
            return self.forward(self.tensors(parts)).cpu().numpy()

    def to_train(self, parts: Sequence[np.ndarray]) -> tuple[np.ndarray, ToWeights]:
        """Like `infer`, with a user's dropout or batch norm switched on, as at no other time."""
        encoded = self.encode(self.tensors(parts)).clone()  # the body may work in place
        self.body.train()
        values = self.values(encoded)
        self.body.eval()

        def backward(gradient: np.ndarray) -> None:
            # As an argument, the gradient would cost a second of imports.
            (values * torch.from_numpy(gradient).to(values)).sum().backward()

        return values.numpy(force=True), backward

    def forward(self, parts: Sequence[Tensor]) -> Tensor:
        return self.values(self.encode(parts))

    def q_from_outputs(self, outputs: np.ndarray, can_start: np.ndarray) -> np.ndarray:
        """Return q from the outputs, whose gaps to the best option are `gap_scale` times as wide.

        `can_start` is […, options], with a row for each output, and q is […, heads, options].
        """
        outputs = outputs.reshape(*can_start.shape[:-1], *outputs.shape[-2:])
        if self.gap_scale == 1:
            return outputs
        gaps = self.choices.gaps_on_arrays(outputs, can_start[..., None, :])
        return outputs + np.float32(1 - 1 / self.gap_scale) * gaps


@torch.no_grad()
def outputs_of(body: nn.Module, encoded: Tensor) -> Tensor:
    """Run a body that may be a user's on an example, and check what it gives."""
    if not isinstance(body, nn.Module):
        raise InputError(f"The network factory returned {brief(body)}, not a torch.nn.Module.")
    shape = ["N", *encoded.shape[1:]]
    try:
        features = body.eval()(encoded)
    except RuntimeError as error:
        raise InputError(f"The network cannot take inputs of shape {shape}: {error}") from error
    if not isinstance(features, Tensor) or features.ndim != 2 or len(features) != len(encoded):
        raise InputError(f"The network must map inputs of shape {shape} to a tensor [N, features].")
    return features

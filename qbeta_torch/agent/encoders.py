"""Stored observations to one feature vector, with no scaling left to the user."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from qbeta_torch.domains.spaces import Part

MAX_DEVIATIONS = 10.0
MAX_ONE_HOT = 2048
EMBEDDING_WIDTH = 64
IMAGE_FEATURES = 128


class Standardiser(nn.Module):
    """Shifts and scales axis 1 by the mean and deviation of all that `observe` has seen.

    A space's bounds would not do: they are often infinite, or far wider than the values.
    """

    count: Tensor
    mean: Tensor
    variance: Tensor
    gain: Tensor

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        statistics = (shape[0],) + (1,) * (len(shape) - 1)
        self.register_buffer("count", torch.zeros(()))
        self.register_buffer("mean", torch.zeros(statistics))
        self.register_buffer("variance", torch.zeros(statistics))
        self.register_buffer("gain", torch.ones(statistics))

    def observe(self, values: Tensor) -> None:
        axes = [0, *range(2, values.ndim)]
        variance, mean = torch.var_mean(values.float(), axes, correction=0, keepdim=True)
        self.count += 1
        rate = 1 / self.count
        shift = mean[0] - self.mean
        self.mean += rate * shift
        self.variance.lerp_(variance[0] + (1 - rate) * shift.square(), rate)
        # A feature that has not varied yet must not turn rounding errors into signal.
        varies = self.variance > (1e-6 * self.mean).square()
        self.gain.copy_(torch.where(varies, self.variance.rsqrt(), 1.0))

    def forward(self, values: Tensor) -> Tensor:
        return ((values - self.mean) * self.gain).clamp_(-MAX_DEVIATIONS, MAX_DEVIATIONS)


class Categories(nn.Module):
    """One-hot vectors, or learned embeddings where those would be too wide."""

    offsets: Tensor

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        self.total = sum(sizes)
        self.register_buffer("offsets", torch.tensor([0, *sizes[:-1]]).cumsum(0), persistent=False)
        self.embedding = None
        if self.total > MAX_ONE_HOT:
            self.embedding = nn.Embedding(self.total, EMBEDDING_WIDTH)
            nn.init.normal_(self.embedding.weight, std=0.1)

    def forward(self, indices: Tensor) -> Tensor:
        indices = indices + self.offsets
        if self.embedding is not None:
            return self.embedding(indices).flatten(1)
        return torch.zeros(len(indices), self.total, device=indices.device).scatter_(
            1, indices, 1.0
        )


class FourierFeatures(nn.Module):
    """Appends random Fourier features (Rahimi and Recht, 2007), for sharp edges in the values."""

    frequencies: Tensor
    phases: Tensor

    def __init__(self, inputs: int, count: int, frequency: float) -> None:
        super().__init__()
        self.register_buffer("frequencies", torch.randn(inputs, count) * frequency / inputs**0.5)
        self.register_buffer("phases", torch.rand(count) * 2 * torch.pi)

    def forward(self, values: Tensor) -> Tensor:
        return torch.cat([values, torch.addmm(self.phases, values, self.frequencies).sin_()], 1)


def _convolutions(shape: tuple[int, ...]) -> list[nn.Module]:
    """Halve the image until it is at most 8 pixels a side."""
    channels, height, width = shape
    layers: list[nn.Module] = []
    while not layers or max(height, width) > 8:
        stride = 2 if max(height, width) > 8 else 1
        filters = 32 if layers else 16
        layers += [nn.Conv2d(channels, filters, 3, stride, padding=1), nn.ReLU()]
        channels, height, width = filters, -(-height // stride), -(-width // stride)
    return [*layers, nn.Flatten(), nn.Linear(channels * height * width, IMAGE_FEATURES), nn.ReLU()]


def encoder(part: Part, waves: int, frequency: float, keep_images: bool) -> nn.Sequential:
    if part.kind == "category":
        return nn.Sequential(Categories(part.sizes))
    layers: list[nn.Module] = [Standardiser(part.shape)]
    if part.kind == "image" and not keep_images:
        layers += _convolutions(part.shape)
    elif part.kind == "real" and waves:
        layers.append(FourierFeatures(part.shape[0], waves, frequency))
    return nn.Sequential(*layers)

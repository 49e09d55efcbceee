"""Stored observations to one feature vector, with no scaling left to the user."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from qbeta_torch.agent.codes import Codes
from qbeta_torch.agent.marks import Marks
from qbeta_torch.agent.reading import Pointing, Words
from qbeta_torch.domains.parts import Part

MAX_DEVIATIONS = 10.0
QUANTILES = (0.05, 0.5, 0.95)
WILD = 30.0  # times the range between those, from the median
LARGEST_DEVIATION = 1e17  # whose square still fits in 32 bits
MAX_ONE_HOT = 2048
EMBEDDING_WIDTH = 64
IMAGE_FEATURES = 128
PACE = 3.0  # how much faster than other weights the frequencies of learned features move
EMPHASIS_PACE, LEAST_EMPHASIS = 150.0, 0.1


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
        values = self._tamed(values) if values.is_floating_point() else values.float()
        variance, mean = torch.var_mean(values, axes, correction=0, keepdim=True)
        if self.count < 0:
            self.count *= -float(self._describes(mean[0], variance[0]))
        self.count += 1
        rate = 1 / self.count
        shift = mean[0] - self.mean
        self.mean += rate * shift
        self.variance.lerp_(variance[0] + (1 - rate) * shift.square(), rate)
        # A feature that has not varied yet must not turn rounding errors into signal.
        varies = self.variance > (1e-6 * self.mean).square()
        self.gain.copy_(torch.where(varies, self.variance.rsqrt(), 1.0))

    def _tamed(self, values: Tensor) -> Tensor:
        """Replace wild values by the median. One glitch would flatten a feature for good."""
        if self.count > 0 and ((values - self.mean) * self.gain).abs_().max() < WILD:
            return values
        ordered = values.transpose(0, 1).flatten(1).sort().values
        last = ordered.shape[1] - 1
        low, median, high = (ordered[:, round(q * last)].view_as(self.mean) for q in QUANTILES)
        deviation = self.variance.sqrt()
        # Where nearly all values are equal, the others are likelier a rare flag than a glitch.
        of_flags = (WILD**2 * deviation).where(deviation > 0, torch.inf)
        reach = (WILD * (high - low).maximum(deviation)).where(high > low, of_flags)
        return values.where((values - median).abs() <= reach.clamp(max=LARGEST_DEVIATION), median)

    def _describes(self, mean: Tensor, variance: Tensor) -> bool:
        """Whether values with these moments would come out neither clipped nor all alike."""
        shift, spread = (mean - self.mean).abs() * self.gain, variance.sqrt() * self.gain
        all_alike = 0 < spread.max() < 1 / MAX_DEVIATIONS**2
        return bool((shift + spread).max() < MAX_DEVIATIONS) and not all_alike

    def forward(self, values: Tensor) -> Tensor:
        return ((values - self.mean) * self.gain).clamp_(-MAX_DEVIATIONS, MAX_DEVIATIONS)


def inherit_statistics(*networks: nn.Module) -> None:
    """Mark them, by a negative count, as another run's. They start anew if the first batch of this
    run lies elsewhere.
    """
    for module in nn.ModuleList(networks).modules():
        if isinstance(module, Standardiser):
            module.count.abs_().neg_()


class Categories(nn.Module):
    """One-hot vectors, or learned embeddings where those would be too wide.

    Their gradients are sparse, so an update costs the same however many categories there are.
    """

    offsets: Tensor

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        self.total = sum(sizes)
        self.register_buffer("offsets", torch.tensor([0, *sizes[:-1]]).cumsum(0), persistent=False)
        self.embedding = None
        if self.total > MAX_ONE_HOT:
            self.embedding = nn.Embedding(self.total, EMBEDDING_WIDTH, sparse=True)
            nn.init.normal_(self.embedding.weight, std=0.1)

    def forward(self, indices: Tensor) -> Tensor:
        indices = indices + self.offsets
        if self.embedding is not None:
            return self.embedding(indices).flatten(1)
        return torch.zeros(indices.shape[0], self.total, device=indices.device).scatter_(
            1, indices, 1.0
        )


class Emphasis(nn.Module):
    """Learns which inputs matter, much faster than a layer could memorise the others.

    The mean square of the gains is 1, and none falls to 0, so an input can always come back.
    """

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(inputs))

    def forward(self, values: Tensor) -> Tensor:
        shares = (EMPHASIS_PACE * self.weight).softmax(0) * self.weight.shape[0]
        return values * (LEAST_EMPHASIS + (1 - LEAST_EMPHASIS) * shares).sqrt()


class Flags(nn.Module):
    """Inputs that are 0 or 1, as they are."""

    def forward(self, flags: Tensor) -> Tensor:
        return flags.float()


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


class LearnedFourierFeatures(nn.Module):
    """Sines of projections that are learned too (Li and Pathak, 2021).

    Each input then finds its own frequency: high for a place among walls, and low for a speed.
    """

    phases: Tensor

    def __init__(self, inputs: int, count: int, frequency: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(count, inputs) * frequency / inputs**0.5 / PACE)
        self.register_buffer("phases", torch.rand(count) * 2 * torch.pi)

    def forward(self, values: Tensor) -> Tensor:
        return torch.addmm(self.phases, values, self.weight.T, alpha=PACE).sin()


def _convolutions(part: Part) -> list[nn.Module]:
    channels, height, width = part.shape
    layers: list[nn.Module] = []
    for filters, size, stride, padding in _convolution_plan(part):
        layers += [nn.Conv2d(channels, filters, size, stride, padding), nn.ReLU()]
        channels = filters
        height, width = ((side + 2 * padding - size) // stride + 1 for side in (height, width))
    return [*layers, nn.Flatten(), nn.Linear(channels * height * width, IMAGE_FEATURES), nn.ReLU()]


def _convolution_plan(part: Part) -> list[tuple[int, int, int, int]]:
    """Return each layer's filters, their size, the stride and the padding."""
    shortest, longest = sorted(part.shape[1:])
    if (
        part.kind == "planes" and shortest >= 8 and longest <= 12
    ):  # as for MinAtar (Young and Tian, 2019)
        return [(16, 3, 1, 0)]
    plan = []
    if part.kind == "planes" and shortest >= 64:  # the first layers of Mnih et al. (2013)
        plan, longest = [(16, 8, 4, 0), (32, 4, 2, 0)], longest // 8 - 2
    while not plan or longest > 8:  # halve the image until it is at most 8 pixels a side
        plan.append((32 if plan else 16, 3, 2 if longest > 8 else 1, 1))
        longest = -(-longest // 2)
    return plan


def encoder(part: Part, waves: int, frequency: float, keep_images: bool) -> nn.Sequential:
    if part.kind == "category":
        return nn.Sequential(Categories(part.sizes))
    if part.kind == "flags":
        return nn.Sequential(Flags())
    if part.kind == "codes":
        return nn.Sequential(Codes(part))
    if part.marks and not keep_images:
        return nn.Sequential(Marks(part))
    layers: list[nn.Module] = [Standardiser(part.shape)]
    if part.table:
        layers.append(Emphasis(part.shape[0]))
    if part.kind != "real" and not keep_images:
        layers += _convolutions(part)
    elif part.kind == "real" and waves:
        layers.append(FourierFeatures(part.shape[0], waves, frequency))
    return nn.Sequential(*layers)


def sparse_tables(network: nn.Module) -> list[nn.Parameter]:
    tables = (each for each in network.modules() if isinstance(each, nn.Embedding))
    return [cast(nn.Parameter, each.weight) for each in tables if each.sparse]


def weights_of_codes(network: nn.Module) -> list[Tensor]:
    """Each of their outputs sums only a few weights, so a usual step moves it little."""
    return [
        each.embedding if isinstance(each, Codes) else each.weights.weight
        for each in network.modules()
        if isinstance(each, Codes | Pointing)
    ]


def encoder_text(encode: nn.Module) -> str:
    """Say in words what an encoder does."""
    modules = list(encode.children())
    match modules[-1]:
        case Categories(embedding=None):
            return "one-hot"
        case Categories() | Codes():
            return "learned embeddings"
        case Marks():
            return "embeddings of the marks, and of the pairs of nearby marks"
        case Words():
            return "hashed words and pairs of words"
        case Emphasis():
            return "standardised, with a learned emphasis on each"
        case FourierFeatures() as features:
            return f"standardised, with {len(features.phases)} random Fourier features"
    count = sum(isinstance(module, nn.Conv2d) for module in modules)
    return "standardised" + f", then {count} convolution{'s' * (count > 1)}" * bool(count)

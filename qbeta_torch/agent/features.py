"""Observations as plain vectors, with nothing learned."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.agent.encoders import MAX_ONE_HOT, Standardiser
from qbeta_torch.domains.parts import Part


class Sketch:
    """A part's numbers, or its categories one-hot, in at most `width` columns.

    Where there are more, each is added with a random sign to a random column, which roughly keeps
    distances (the count sketch of Charikar et al., 2002).
    """

    def __init__(self, part: Part, width: int) -> None:
        numbers, rng = math.prod(part.shape), np.random.default_rng(0)
        sizes = np.tile(part.sizes, numbers // len(part.sizes)) if part.sizes else np.ones(numbers)
        total, self._one_hot = int(sizes.sum()), bool(part.sizes)
        self.width = min(total, width)
        self._offsets = torch.tensor(sizes.cumsum() - sizes).long()
        fits = total <= width
        self._columns = torch.tensor(np.arange(total) if fits else rng.permutation(total) % width)
        self._signs = torch.tensor(np.ones(total) if fits else rng.choice([-1, 1], total)).float()

    def __call__(self, part: Tensor) -> Tensor:
        values = part.flatten(1)
        places = self._offsets + values if self._one_hot else self._offsets.expand_as(values)
        added = self._signs[places] if self._one_hot else self._signs * values.float()
        return added.new_zeros(values.shape[0], self.width).scatter_add(
            1, self._columns[places], added
        )


class Features(nn.Module):
    """All parts of an observation side by side, standardised by those seen so far."""

    def __init__(self, parts: Sequence[Part]) -> None:
        super().__init__()
        self._sketches = [Sketch(part, MAX_ONE_HOT) for part in parts]
        self.width = sum(sketch.width for sketch in self._sketches)
        self.standardise = Standardiser((self.width,))

    def forward(self, parts: Sequence[np.ndarray]) -> Tensor:
        pairs = zip(self._sketches, parts, strict=False)  # any memory is left out
        values = torch.cat([sketch(torch.from_numpy(part)) for sketch, part in pairs], 1)
        self.standardise.observe(values)
        return self.standardise(values)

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
        self._words = part.kind == "text"
        self._offsets = torch.tensor(sizes.cumsum() - sizes).long()
        fits = total <= width
        self._columns = torch.tensor(np.arange(total) if fits else rng.permutation(total) % width)
        self._signs = torch.tensor(np.ones(total) if fits else rng.choice([-1, 1], total)).float()

    def __call__(self, part: Tensor) -> Tensor:
        values = part.flatten(1)
        if self._words:  # a bag of them
            zeros = torch.zeros(values.shape[0], self.width)
            return zeros.scatter_add(1, values.long() % self.width, (values != 0).float())
        places = self._offsets + values if self._one_hot else self._offsets.expand_as(values)
        added = self._signs[places] if self._one_hot else self._signs * values.float()
        return added.new_zeros(values.shape[0], self.width).scatter_add(
            1, self._columns[places], added
        )


def sketches(parts: Sequence[Part], of_numbers: int, of_others: int) -> dict[int, Sketch]:
    """Return a sketch for each part by its index, with these widths at most."""
    return {
        index: Sketch(part, of_numbers if part.kind == "real" else of_others)
        for index, part in enumerate(parts)
    }


class Features(nn.Module):
    """All parts of an observation side by side, standardised by those seen so far."""

    def __init__(self, parts: Sequence[Part]) -> None:
        super().__init__()
        self._sketches = sketches(parts, MAX_ONE_HOT, MAX_ONE_HOT)
        self.width = sum(sketch.width for sketch in self._sketches.values())
        self.standardise = Standardiser((self.width,))

    def forward(self, parts: Sequence[np.ndarray]) -> Tensor:
        values = torch.cat([s(torch.from_numpy(parts[i])) for i, s in self._sketches.items()], 1)
        self.standardise.observe(values)
        return self.standardise(values)

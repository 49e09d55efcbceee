"""The encoder for grids of codes, such as MiniGrid's view."""

import torch
from torch import Tensor, nn

from qbeta_torch.domains.parts import Part

EMBEDDING, FEATURES = 8, 64


class Codes(nn.Module):
    """Embeds each cell's codes, alike in every cell, and maps all cells linearly to features.

    Code 0 embeds as zero.
    """

    offsets: Tensor

    def __init__(self, part: Part) -> None:
        super().__init__()
        self.cells, codes = part.shape[0] // len(part.sizes), sum(part.sizes)
        offsets = torch.tensor([0, *part.sizes[:-1]]).cumsum(0)
        self.register_buffer("offsets", offsets, persistent=False)
        self.embedding = nn.Parameter(torch.randn(codes, EMBEDDING) * 0.4)
        deviation = (self.cells * EMBEDDING) ** -0.5
        self.mixing = nn.Parameter(torch.randn(EMBEDDING, self.cells * FEATURES) * deviation)

    def forward(self, codes: Tensor) -> Tensor:
        codes = codes.unflatten(1, (self.cells, -1)).long()
        embedded = self.embedding[codes + self.offsets] * (codes != 0).unsqueeze(-1)
        return embedded.sum(2).mT.flatten(1) @ self.mixing.view(-1, FEATURES)

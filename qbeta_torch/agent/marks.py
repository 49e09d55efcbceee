"""The encoder for small planes in which a few cells are marked, as in MinAtar."""

import torch
from torch import Tensor, nn

from qbeta_torch.domains.parts import Part

FEATURES, REACH = 64, 3
SIDE = 2 * REACH + 1


class Marks(nn.Module):
    """Sums an embedding of each mark's place, and one of each pair of nearby marks.

    A pair is known by its two planes and the offset between them, wherever it lies, as in the
    B-PROS features of Liang et al. (2016). So what is learned of a danger holds in every place,
    as with a convolution, at a cost that goes by the number of marks.
    """

    def __init__(self, part: Part) -> None:
        super().__init__()
        planes, height, width = part.shape
        entries = planes * height * width + planes * (planes - 1) // 2 * SIDE**2
        self.table = nn.Parameter(torch.randn(entries * FEATURES) * 0.04)

    def forward(self, marks: Tensor) -> Tensor:
        planes = (marks != 0).float()
        around = nn.functional.unfold(planes, SIDE, padding=REACH)
        pairs = (planes.flatten(2) @ around.mT).unflatten(
            2, (-1, SIDE**2)
        )  # [N, one, other, offset]
        counts = [pairs[:, one, :one].flatten(1) for one in range(1, planes.shape[1])]
        return torch.cat([planes.flatten(1), *counts], 1) @ self.table.view(-1, FEATURES)

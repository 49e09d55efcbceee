"""The encoder for grids of codes, such as MiniGrid's view."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qbeta_torch.agent.compiled.layers import kernel
from qbeta_torch.domains.parts import Part

EMBEDDING, FEATURES = 8, 64
MAX_TABLE_CODES = 64  # in one cell. With more, building the table costs more than it saves


class Codes(nn.Module):
    """Embeds each cell's codes, alike in every cell, and maps all cells linearly to features.

    Code 0 embeds as zero. Both steps are linear, so on a CPU they are folded into one table, and
    an observation costs one addition for each code that is not 0.
    """

    offsets: Tensor

    def __init__(self, part: Part, compiled: bool = True) -> None:
        super().__init__()
        self.cells, codes = part.shape[0] // len(part.sizes), sum(part.sizes)
        self._folds = compiled and codes <= MAX_TABLE_CODES
        offsets = torch.tensor([0, *part.sizes[:-1]]).cumsum(0)
        self.register_buffer("offsets", offsets, persistent=False)
        self._rows = (torch.arange(self.cells)[:, None] + offsets * self.cells).ravel().numpy()
        self.embedding = nn.Parameter(torch.randn(codes, EMBEDDING) * 0.4)
        deviation = (self.cells * EMBEDDING) ** -0.5
        self.mixing = nn.Parameter(torch.randn(EMBEDDING, self.cells * FEATURES) * deviation)

    def forward(self, codes: Tensor) -> Tensor:
        if self._folds and codes.device.type == "cpu":
            table = self.embedding.mm(self.mixing).view(-1, FEATURES)  # by code, then by cell
            if table.requires_grad:
                return _SumOfRows.apply(table, codes.numpy(), self._rows, self.cells)
            return torch.from_numpy(_sum_rows(table.numpy(), codes.numpy(), self._rows, self.cells))
        codes = codes.view(len(codes), self.cells, -1).long()
        embedded = self.embedding[codes + self.offsets] * (codes != 0).unsqueeze(-1)
        return embedded.sum(2).mT.flatten(1) @ self.mixing.view(-1, FEATURES)


class _SumOfRows(torch.autograd.Function):
    """`embedding_bag`, without the sort that makes its backward pass slow on a CPU."""

    @staticmethod
    def forward(
        context: Any, table: Tensor, codes: np.ndarray, rows: np.ndarray, cells: int
    ) -> Tensor:
        context.inputs = (codes, rows, cells, len(table))
        return torch.from_numpy(_sum_rows(table.detach().numpy(), codes, rows, cells))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return (
            torch.from_numpy(_spread(gradient.contiguous().numpy(), *context.inputs)),
            None,
            None,
            None,
        )


@kernel
def _sum_rows(table: np.ndarray, codes: np.ndarray, rows: np.ndarray, cells: int) -> np.ndarray:
    sums = np.zeros((len(codes), FEATURES), np.float32)
    used = np.empty(len(rows), np.int64)
    for sample in range(len(codes)):
        total = sums[sample]
        for index in range(_list_rows(codes[sample], rows, cells, used)):
            row = table[used[index]]
            for i in range(len(total)):
                total[i] += row[i]
    return sums


@kernel
def _spread(
    gradient: np.ndarray, codes: np.ndarray, rows: np.ndarray, cells: int, size: int
) -> np.ndarray:
    table = np.zeros((size, FEATURES), np.float32)
    used = np.empty(len(rows), np.int64)
    for sample in range(len(codes)):
        own = gradient[sample]
        for index in range(_list_rows(codes[sample], rows, cells, used)):
            row = table[used[index]]
            for i in range(len(own)):
                row[i] += own[i]
    return table


@kernel
def _list_rows(codes: np.ndarray, rows: np.ndarray, cells: int, used: np.ndarray) -> int:
    """Fill `used` with the table rows of the codes that are not 0, without branching."""
    count = 0
    for index in range(len(rows)):
        used[count] = rows[index] + codes[index] * cells
        count += codes[index] != 0
    return count

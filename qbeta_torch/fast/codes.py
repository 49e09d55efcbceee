"""`Codes` as a lookup. Both of its steps are linear, so they fold into one table."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.codes import FEATURES, Codes
from qbeta_torch.domains.parts import Part
from qbeta_torch.fast.layers import kernel

MAX_TABLE_CODES = 64  # in one cell. With more, building the table costs more than it saves


class FoldedCodes(Codes):
    """An observation costs one addition for each code that is not 0."""

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self._rows = (torch.arange(self.cells)[:, None] + self.offsets * self.cells).ravel().numpy()

    def forward(self, codes: Tensor) -> Tensor:
        if len(self.embedding) > MAX_TABLE_CODES or not codes.is_cpu:
            return super().forward(codes)
        table = self.embedding.mm(self.mixing).view(-1, FEATURES)  # by code, then by cell
        if table.requires_grad:
            return _SumOfRows.apply(table, codes.numpy(), self._rows, self.cells)
        return torch.from_numpy(_sum_rows(table.numpy(), codes.numpy(), self._rows, self.cells))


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

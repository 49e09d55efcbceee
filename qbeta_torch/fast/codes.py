"""`Codes` as a lookup. Both of its steps are linear, so they fold into one table."""

import numpy as np

from qbeta_torch.agent.codes import FEATURES, Codes
from qbeta_torch.fast.passes import Pass, kernel, views

MAX_TABLE_CODES = 64  # in one cell. With more, building the table costs more than it saves


class FoldedCodes:
    """An observation costs one addition for each code that is not 0."""

    def __init__(self, codes: Codes) -> None:
        self._embedding, self._mixing, offsets = views(codes.embedding, codes.mixing, codes.offsets)
        self._cells = codes.cells
        self._rows = (np.arange(codes.cells)[:, None] + offsets * codes.cells).ravel()

    def __call__(self, codes: np.ndarray) -> Pass:
        embedding, mixing, places = self._embedding, self._mixing, (codes, self._rows, self._cells)
        table = (embedding @ mixing).reshape(-1, FEATURES)  # by code, then by cell

        def backward(gradient: np.ndarray) -> list[np.ndarray]:
            of_table = _spread(gradient, *places, len(table)).reshape(len(embedding), -1)
            return [of_table @ mixing.T, embedding.T @ of_table]

        return Pass(_sum_rows(table, *places), backward)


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

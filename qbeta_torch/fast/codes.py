"""`Codes` as a lookup. Both of its steps are linear, so they fold into one table."""

import numpy as np

from qbeta_torch.agent.codes import FEATURES, Codes
from qbeta_torch.fast.bags import spread, summed
from qbeta_torch.fast.passes import Pass, kernel, views

MAX_TABLE_CODES = 64  # in one cell. With more, building the table costs more than it saves


class FoldedCodes:
    """An observation costs one addition for each code that is not 0."""

    def __init__(self, codes: Codes) -> None:
        self._embedding, self._mixing, offsets = views(codes.embedding, codes.mixing, codes.offsets)
        self._cells = codes.cells
        self._rows = (np.arange(codes.cells)[:, None] + offsets * codes.cells).ravel()

    def __call__(self, codes: np.ndarray) -> Pass:
        embedding, mixing = self._embedding, self._mixing
        table = (embedding @ mixing).reshape(-1, FEATURES)  # by code, then by cell
        bags = _rows_of(codes, self._rows, self._cells)

        def backward(gradient: np.ndarray) -> list[np.ndarray]:
            of_table = spread(gradient, *bags, len(table)).reshape(len(embedding), -1)
            return [of_table @ mixing.T, embedding.T @ of_table]

        return Pass(summed(table, *bags), backward)


@kernel
def _rows_of(codes: np.ndarray, firsts: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    rows, edges, used = np.empty(codes.size + 1, np.uint32), np.zeros(len(codes) + 1, np.int64), 0
    for n in range(len(codes)):
        for index in range(len(firsts)):  # without branching
            rows[used] = firsts[index] + codes[n, index] * cells
            used += codes[n, index] != 0
        edges[n + 1] = used
    return rows, edges

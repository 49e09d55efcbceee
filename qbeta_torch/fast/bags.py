"""Sums of a table's rows, for inputs that list a few rows each.

Sample n has the `rows` from `edges[n]` up to `edges[n + 1]`. They are unsigned, so that Numba need
not allow for indices from the end.
"""

import numpy as np

from qbeta_torch.fast.passes import kernel


@kernel
def summed(table: np.ndarray, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(edges) - 1, table.shape[1]), np.float32)
    for n in range(len(sums)):
        rest = edges[n + 1] - (edges[n + 1] - edges[n]) % 4
        for k in range(edges[n], rest, 4):  # four at a time, since storing the sum costs most
            a, b, c, d = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
            for i in range(table.shape[1]):
                sums[n, i] += table[a, i] + table[b, i] + table[c, i] + table[d, i]
        for row in rows[rest : edges[n + 1]]:
            for i in range(table.shape[1]):
                sums[n, i] += table[row, i]
    return sums


@kernel
def spread(gradient: np.ndarray, rows: np.ndarray, edges: np.ndarray, size: int) -> np.ndarray:
    """Take the gradient of `summed` back to a table of `size` rows."""
    table = np.zeros((size, gradient.shape[1]), np.float32)
    for n in range(len(gradient)):
        for row in rows[edges[n] : edges[n + 1]]:
            for i in range(gradient.shape[1]):
                table[row, i] += gradient[n, i]
    return table

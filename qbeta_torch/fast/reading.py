"""The passes of `Words` and `Pointing`. Each lookup, run the other way, spreads its gradient."""

import numpy as np

from qbeta_torch.agent.reading import GAIN, ROWS, SOFTNESS, Pointing, Words
from qbeta_torch.fast.passes import Pass, kernel, views


class CompiledWords:
    """The same sum of rows."""

    def __init__(self, words: Words) -> None:
        (self._table,) = views(words.table[:, 0])

    def __call__(self, words: np.ndarray) -> Pass:
        sums = np.zeros((len(words), self._table.shape[1]), np.float32)
        _words(self._table, sums, False, words)

        def backward(gradient: np.ndarray) -> list[np.ndarray]:
            of_table = np.zeros_like(self._table)
            _words(of_table, gradient * SOFTNESS, True, words)
            return [of_table[:, None]]

        return Pass(sums * SOFTNESS, backward)


class CompiledPointing:
    """The same map. Its sources are the text and the weights."""

    def __init__(self, pointing: Pointing) -> None:
        self._weight, self._offsets = views(pointing.weights.weight, pointing.offsets[:, 0])

    def __call__(self, text: np.ndarray, codes: np.ndarray) -> Pass:
        grid = codes.reshape(len(codes), -1, len(self._offsets))
        weights, sums = text @ self._weight.T, np.zeros(grid.shape[:2], np.float32)
        _cells(weights, sums, False, grid, self._offsets)

        def backward(gradient: np.ndarray) -> list[np.ndarray]:
            of_weights = np.zeros_like(weights)
            _cells(of_weights, gradient * GAIN * (sums > 0), True, grid, self._offsets)
            return [of_weights @ self._weight, of_weights.T @ text]

        return Pass(np.maximum(sums, 0) * GAIN, backward)


@kernel
def _words(table: np.ndarray, sums: np.ndarray, back: bool, words: np.ndarray) -> None:
    for n in range(len(words)):
        before = 0
        for place in range(words.shape[1]):
            word = words[n, place] + 0  # in 64 bits
            if word == 0:
                break
            pair, placed = (word + 31 * before) % ROWS, (7 * word + 131 * place) % ROWS
            for row in (word % ROWS, word // ROWS % ROWS, pair + ROWS, placed + ROWS):
                for i in range(sums.shape[1]):
                    if back:
                        table[row, i] += sums[n, i]
                    else:
                        sums[n, i] += table[row, i]
            before = word


@kernel
def _cells(
    weights: np.ndarray, sums: np.ndarray, back: bool, grid: np.ndarray, offsets: np.ndarray
) -> None:
    for n in range(len(grid)):
        for kind, offset in enumerate(offsets):
            for cell in range(grid.shape[1]):
                code = np.uint64(offset + grid[n, cell, kind])
                if not back:
                    sums[n, cell] += weights[n, code]
                elif sums[n, cell]:
                    weights[n, code] += sums[n, cell]

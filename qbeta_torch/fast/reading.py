"""The lookups of `Words` and `Pointing`, each as one pass over a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.reading import ROWS, Pointing, Words
from qbeta_torch.fast.layers import kernel


class CompiledWords(Words):
    """The same sum of rows."""

    def _summed(self, words: Tensor) -> Tensor:
        if not words.is_cpu:
            return super()._summed(words)
        shape = (len(words), self.table.shape[-1])
        return _Lookup.apply(_words, shape, self.table[:, 0], words.numpy())


class CompiledPointing(Pointing):
    """The same sum of weights."""

    def _summed(self, weights: Tensor, codes: Tensor) -> Tensor:
        if not codes.is_cpu:
            return super()._summed(weights, codes)
        grid = codes.numpy().reshape(len(codes), -1, len(self.offsets))
        return _Lookup.apply(_cells, grid.shape[:2], weights, grid, self.offsets.numpy()[:, 0])


class _Lookup(torch.autograd.Function):
    """Sums entries of a table. The same loop, run the other way, spreads the gradient."""

    @staticmethod
    def forward(
        context: Any, loop: Callable[..., None], shape: Any, table: Tensor, *keys: np.ndarray
    ) -> Tensor:
        sums = np.zeros(shape, np.float32)
        loop(table.detach().numpy(), sums, False, *keys)
        context.kept = loop, table.shape, keys
        return torch.from_numpy(sums)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        loop, shape, keys = context.kept
        table = np.zeros(shape, np.float32)
        loop(table, gradient.contiguous().numpy(), True, *keys)
        return None, None, torch.from_numpy(table), *[None] * len(keys)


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

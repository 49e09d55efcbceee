"""`Marks` as a lookup."""

import numpy as np

from qbeta_torch.agent.marks import FEATURES, REACH, SIDE, Marks
from qbeta_torch.fast.passes import Pass, kernel, views


class CompiledMarks:
    """An observation costs one addition for each mark, and for each pair."""

    def __init__(self, marks: Marks) -> None:
        self._table = views(marks.table)[0].reshape(-1, FEATURES)

    def __call__(self, planes: np.ndarray) -> Pass:
        planes, sums = np.ascontiguousarray(planes), np.zeros((len(planes), FEATURES), np.float32)
        _add(self._table, sums, False, planes)

        def backward(gradient: np.ndarray) -> list[np.ndarray]:
            of_table = np.zeros_like(self._table)
            _add(of_table, gradient, True, planes)
            return [of_table.ravel()]

        return Pass(sums, backward)


@kernel
def _add(table: np.ndarray, sums: np.ndarray, backwards: bool, planes: np.ndarray) -> None:
    """Add each sample's rows of the table to its sum or, backwards, its sum to those rows."""
    _, count, height, width = planes.shape
    flat, cells = planes.reshape(len(planes), -1), np.arange(count * height * width)
    plane, y, x = cells // (height * width), cells // width % height, cells % width
    marked, rows = np.empty(len(cells) + 1, np.int64), np.empty(len(cells) + 1, np.int64)
    for sample in range(len(flat)):
        marks, own = 0, sums[sample]
        for cell in range(len(cells)):  # without branching
            marked[marks] = cell
            marks += flat[sample, cell] != 0
        for one in marked[:marks]:
            rows[0], used = one, 1
            for other in marked[:marks]:
                if plane[other] == plane[one]:
                    break
                down, across = y[other] - y[one] + REACH, x[other] - x[one] + REACH
                pair = plane[one] * (plane[one] - 1) // 2 + plane[other]
                rows[used] = len(cells) + (pair * SIDE + down) * SIDE + across
                used += (down >= 0) & (down < SIDE) & (across >= 0) & (across < SIDE)
            for index in range(used):
                source, total = (
                    (own, table[rows[index]]) if backwards else (table[rows[index]], own)
                )
                for i in range(len(total)):
                    total[i] += source[i]

"""`Marks` as a lookup."""

import numpy as np

from qbeta_torch.agent.marks import FEATURES, REACH, SIDE, Marks
from qbeta_torch.fast.bags import spread, summed
from qbeta_torch.fast.passes import Pass, kernel, views


class CompiledMarks:
    """An observation costs one addition for each mark, and for each pair."""

    def __init__(self, marks: Marks) -> None:
        self._table = views(marks.table)[0].reshape(-1, FEATURES)

    def __call__(self, planes: np.ndarray) -> Pass:
        table, bags = self._table, _rows_of(np.ascontiguousarray(planes))
        return Pass(summed(table, *bags), lambda of: [spread(of, *bags, len(table)).ravel()])


@kernel
def _rows_of(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, count, height, width = planes.shape
    flat, cells = planes.reshape(len(planes), -1), np.arange(count * height * width)
    plane, y, x = cells // (height * width), cells // width % height, cells % width
    marked, edges = np.empty(len(cells) + 1, np.uint32), np.zeros(len(flat) + 1, np.int64)
    # A mark has a row for its place, and at most one for each cell in reach in each earlier plane.
    rows = np.empty(np.count_nonzero(flat) * (1 + (count - 1) * SIDE**2) + 1, np.uint32)
    for n in range(len(flat)):
        marks, used = 0, edges[n]
        for cell in range(len(cells)):  # without branching
            marked[marks] = cell
            marks += flat[n, cell] != 0
        for one in marked[:marks]:
            rows[used] = one
            used += 1
            for other in marked[:marks]:
                if plane[other] == plane[one]:
                    break
                down, across = y[other] - y[one] + REACH, x[other] - x[one] + REACH
                pair = plane[one] * (plane[one] - 1) // 2 + plane[other]
                rows[used] = len(cells) + (pair * SIDE + down) * SIDE + across
                used += (down >= 0) & (down < SIDE) & (across >= 0) & (across < SIDE)
        edges[n + 1] = used
    return rows, edges

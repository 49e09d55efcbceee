"""Rooms joined by doors: a sparse-reward grid with an exact model."""

import numpy as np

from qbeta_torch.domains.grids import GridDomain
from qbeta_torch.domains.layouts import parse_layout, read_layout
from qbeta_torch.domains.parts import Hint
from qbeta_torch.errors import InputError

# The layout of Sutton, Precup and Singh (1999).
FOUR = """
    #############
    #S....#.....#
    #.....#.....#
    #...........#
    #.....#.....#
    #.....#.....#
    ##.####.....#
    #.....###.###
    #.....#.....#
    #.....#.....#
    #...........#
    #.....#....G#
    #############
"""
# Where along its five cells each wall has its door, for each row or column of rooms.
DOORS_EAST = ("3415", "2522", "4155", "5311", "5253")
DOORS_SOUTH = ("3515", "2353", "3143", "2423", "1322")


def _twenty_five() -> str:
    cells = np.full((31, 31), ".")
    cells[::6] = cells[:, ::6] = "#"
    for line, wall in np.ndindex(5, 4):
        cells[6 * line + int(DOORS_EAST[line][wall]), 6 * wall + 6] = "."
        cells[6 * wall + 6, 6 * line + int(DOORS_SOUTH[line][wall])] = "."
    cells[1, 1], cells[-2, -2] = "S", "G"
    return "\n".join("".join(row) for row in cells)


LAYOUTS = {"four": FOUR, "twenty_five": _twenty_five()}


class Rooms(GridDomain):
    """Reaching a goal pays 1 and ends the episode. Walking into a wall changes nothing."""

    moves = ((-1, 0), (0, 1), (1, 0), (0, -1))
    move_names = ("up", "right", "down", "left")
    TIME_LIMIT = 200

    def __init__(self, cells: np.ndarray, time_limit: int | None = None) -> None:
        super().__init__(cells, time_limit or self.TIME_LIMIT)
        self.hints = {(): Hint(grid_width=cells.shape[1])}
        self.off_grid = self.off_grid | (cells.ravel()[self.next_state] == "#")
        self.next_state = np.where(self.off_grid, np.arange(cells.size)[:, None], self.next_state)
        self.terminates = cells.ravel()[self.next_state] == "G"
        self.reward = self.terminates.astype(float)


def read_rooms(layout: str) -> str:
    return read_layout(layout, LAYOUTS)


def parse_rooms(text: str, source: str, goal: list[int] | None = None) -> np.ndarray:
    cells = parse_layout(text, source, walls=True)
    if goal is not None:
        row, column = goal
        inside = row < cells.shape[0] and column < cells.shape[1]
        if not inside or cells[row, column] in "#S":
            where = (
                {"#": "a wall", "S": "the start"}[cells[row, column]] if inside else "off the grid"
            )
            raise InputError(
                f"domain.goal={goal} is {where}. Expected [row,column] of a free cell, counted "
                f"from 0 in a grid of {cells.shape[0]} x {cells.shape[1]}."
            )
        cells[cells == "G"] = "."
        cells[row, column] = "G"
    return cells

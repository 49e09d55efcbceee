"""Deterministic walks on a grid of cells, such as Chain and Cliffwalk."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit

from qbeta_torch.domains.interface import Domain, Simulator, SimulatorEnv
from qbeta_torch.domains.layouts import parse_layout, read_layout

CELL_COLOURS = {
    ".": (245, 245, 240),
    "S": (245, 245, 240),
    "C": (90, 90, 100),
    "G": (0, 114, 178),
    "#": (90, 90, 100),
}
AGENT_COLOUR = (213, 94, 0)


class GridDomain(Domain):
    """Moves as tables indexed by [state, action]."""

    moves: tuple[tuple[int, int], ...]  # (rows, columns) of each action
    move_names: tuple[str, ...]
    reward: np.ndarray
    terminates: np.ndarray

    def __init__(self, cells: np.ndarray, time_limit: int) -> None:
        self.cells = cells
        self.time_limit = time_limit
        self.start = int(np.flatnonzero(cells == "S")[0])
        self.observation_space = gym.spaces.Discrete(cells.size)
        self.action_space = gym.spaces.Discrete(len(self.moves))
        states = np.arange(cells.size)[:, None]
        height, width = cells.shape
        row, column = np.array(np.divmod(states, width)) + np.transpose(self.moves)[:, None]
        self.off_grid = (row < 0) | (row >= height) | (column < 0) | (column >= width)
        self.next_state = np.where(self.off_grid, states, row * width + column)

    def batched(self, size: int) -> "GridSimulator":
        return GridSimulator(self, size)

    def single(self, render: bool = False) -> gym.Env[Any, Any]:
        return TimeLimit(GridEnv(self, "rgb_array" if render else None), self.time_limit)


class Chain(GridDomain):
    """The paper's 19 states, with a reward of −1 at one end and 1 at the other."""

    moves = ((0, -1), (0, 1))
    move_names = ("left", "right")
    TIME_LIMIT = 1000

    def __init__(self, time_limit: int | None = None) -> None:
        super().__init__(np.array([list("." * 9 + "S" + "." * 9)]), time_limit or self.TIME_LIMIT)
        self.terminates = self.off_grid
        self.reward = np.where(self.off_grid, [-1.0, 1.0], 0.0)


class Cliffwalk(GridDomain):
    """The paper's grid, where the goal pays 10 and each cliff cell costs 2."""

    moves = ((-1, 0), (0, 1), (1, 0), (0, -1))
    move_names = ("up", "right", "down", "left")
    TIME_LIMIT = 200

    def __init__(self, cells: np.ndarray, time_limit: int | None = None) -> None:
        super().__init__(cells, time_limit or self.TIME_LIMIT)
        arrival = cells.ravel()[self.next_state]
        self.terminates = arrival == "G"
        self.reward = np.select([arrival == "G", arrival == "C"], [10.0, -2.0], 0.0)


class GridSimulator(Simulator):
    """Many walkers on one grid."""

    def __init__(self, domain: GridDomain, size: int) -> None:
        super().__init__(np.full(size, domain.start, np.int64), domain.time_limit)
        self._domain = domain

    @property
    def observations(self) -> np.ndarray:
        return self.states.copy()

    def _starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.full(count, self._domain.start)

    def _advance(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        move = (self.states, actions)
        self.states = self._domain.next_state[move]
        return self._domain.reward[move], self._domain.terminates[move]


class GridEnv(SimulatorEnv):
    """Has `P` and `initial_state_distrib`, like Gymnasium's toy-text environments."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 5}  # noqa: RUF012

    def __init__(self, domain: GridDomain, render_mode: str | None) -> None:
        super().__init__(domain, domain.batched(1), render_mode)
        self._cells = domain.cells
        self.initial_state_distrib = (np.arange(domain.cells.size) == domain.start).astype(float)
        tables = domain.next_state.tolist(), domain.reward.tolist(), domain.terminates.tolist()
        self.P = {
            state: {action: [(1.0, *move)] for action, move in enumerate(zip(*rows, strict=True))}
            for state, rows in enumerate(zip(*tables, strict=True))
        }

    def _frame(self) -> np.ndarray:
        colours = np.array([[CELL_COLOURS[cell] for cell in row] for row in self._cells], np.uint8)
        colours[divmod(self._observation(), self._cells.shape[1])] = AGENT_COLOUR
        side = int(np.clip(600 // max(self._cells.shape), 3, 32))
        frame = colours.repeat(side, 0).repeat(side, 1)
        frame[::side] = frame[:, ::side] = 200
        return frame


def make_chain(render_mode: str | None = None) -> GridEnv:
    return GridEnv(Chain(), render_mode)


def make_cliffwalk(layout: str = "border", render_mode: str | None = None) -> GridEnv:
    return GridEnv(Cliffwalk(parse_layout(read_layout(layout), layout)), render_mode)

"""The built-in domains and their options, one step at a time, in a form that compiled code takes.

A state is Pinball's four numbers, or a grid's cell in the first of them. Its features are the
cell itself, or one tile in each tiling.
"""

from typing import NamedTuple

import numpy as np

from qbeta_torch.compiling import jit
from qbeta_torch.domains.grids import GridDomain
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.pinball.env import HOLE_REWARD, STEP_REWARD, Pinball
from qbeta_torch.domains.pinball.physics import MAX_COMPONENT, step_ball
from qbeta_torch.options.landmarks import Landmarks
from qbeta_torch.options.option_set import OptionSet
from qbeta_torch.reference.steering import mark_in_range, steer

TILINGS = 16
TILES = 10  # across each of the four dimensions; a shifted tiling needs one more


class World(NamedTuple):
    """A grid leaves Pinball's arrays empty, and Pinball the grid's."""

    starts: np.ndarray  # [starts, 4]
    time_limit: int
    actions: int
    options: int
    features: int
    active: int  # features in each state
    next_state: np.ndarray = np.zeros((0, 0), np.int64)  # [cells, actions], as are the next two
    reward: np.ndarray = np.zeros((0, 0))
    terminates: np.ndarray = np.zeros((0, 0), bool)
    can_start: np.ndarray = np.zeros((0, 0), bool)  # [cells, options], as are the next two
    end_probability: np.ndarray = np.zeros((0, 0), np.float32)
    action: np.ndarray = np.zeros((0, 0), np.int64)
    edges: np.ndarray = np.zeros((0, 4))
    ball_radius: float = 0.0
    hole: np.ndarray = np.zeros(3)
    landmarks: np.ndarray = np.zeros((0, 2))


def build_world(domain: Domain, options: OptionSet) -> World:
    if isinstance(domain, GridDomain) and options.deterministic.all():
        cells = np.arange(domain.cells.size)
        start = np.array([[domain.start, 0.0, 0.0, 0.0]])
        return World(
            start,
            domain.time_limit,
            len(domain.moves),
            len(options),
            len(cells),
            1,
            domain.next_state,
            domain.reward,
            domain.terminates,
            *options.status(cells, None),
            options.policies(cells).argmax(-1),
        )
    if isinstance(domain, Pinball) and isinstance(options, Landmarks):
        board, features = domain.board, TILINGS * (TILES + 1) ** 4
        starts = np.pad(board.starts, ((0, 0), (0, 2)))
        return World(
            starts,
            domain.time_limit,
            len(domain.move_names),
            len(options),
            features,
            TILINGS,
            edges=board.edges,
            ball_radius=board.ball_radius,
            hole=board.hole,
            landmarks=np.ascontiguousarray(board.landmarks),
        )
    raise ValueError("Expected a grid with deterministic options, or Pinball with landmarks.")


@jit(inline="always")
def observe(
    world: World, state: np.ndarray, features: np.ndarray, can_start: np.ndarray, ends: np.ndarray
) -> None:
    """Fill in the state's active features, which options can start, and their τ."""
    if world.active == 1:
        features[0] = cell = int(state[0])
        for option in range(world.options):
            can_start[option] = world.can_start[cell, option]
            ends[option] = world.end_probability[cell, option]
    else:
        find_tiles(state, features)
        mark_in_range(state[0], state[1], world.landmarks, can_start)
        for option in range(world.options):
            ends[option] = not can_start[option]


@jit()
def find_tiles(state: np.ndarray, features: np.ndarray) -> None:
    """Tiling k is shifted by (1, 3, 5, 7) k / 16 of a tile, as Sutton and Barto advise."""
    for tiling in range(TILINGS):
        features[tiling] = tiling
    for axis in range(4):
        share = state[axis] if axis < 2 else (state[axis] / MAX_COMPONENT + 1) / 2
        fine = min(max(int(share * TILES * TILINGS), 0), TILES * TILINGS - 1)
        for tiling in range(TILINGS):
            tile = (fine + (2 * axis + 1) * tiling % TILINGS) // TILINGS
            features[tiling] = features[tiling] * (TILES + 1) + tile


@jit(inline="always")
def act(world: World, state: np.ndarray, option: int) -> int:
    if world.active == 1:
        return world.action[int(state[0]), option]
    return steer(state[0], state[1], state[2], state[3], world.landmarks, option)


@jit(inline="always")
def move(world: World, state: np.ndarray, action: int, scratch: np.ndarray) -> tuple[float, bool]:
    """Advance `state` in place. Return the reward, and whether the episode terminated."""
    if world.active == 1:
        cell = int(state[0])
        state[0] = world.next_state[cell, action]
        return world.reward[cell, action], world.terminates[cell, action]
    sunk = step_ball(state, action, world.edges, world.ball_radius, world.hole, scratch)
    return HOLE_REWARD if sunk else STEP_REWARD, sunk

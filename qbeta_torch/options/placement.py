"""Landmarks for a Pinball board that has none: waypoints along a roomy path to the hole."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from qbeta_torch.domains.pinball.board import Board
from qbeta_torch.domains.pinball.physics import clearance
from qbeta_torch.errors import InputError
from qbeta_torch.options.landmarks import ARRIVED, IN_RANGE

# An option ends up to ARRIVED short of its landmark, and the next must be in range from there.
MAX_SPACING = IN_RANGE - ARRIVED - 0.02
MIN_SPACING = 1.5 * ARRIVED
COMFORTABLE = 0.08  # room beyond which more does not matter; well over ARRIVED, to clear corners


def place_landmarks(board: Board, source: str) -> np.ndarray:
    """Return [n, 2] points, each in plain sight of the one before, from every start to the hole."""
    points, room, side = _survey(board)
    in_hole = np.hypot(*(points - board.hole[:2]).T) < board.hole[2]
    goals = np.flatnonzero(in_hole & (room > 0))
    if not len(goals):  # a hole that is smaller than a cell, or tight against a wall
        goals = np.array([_nearest_open(board.hole[:2], points, room)])
    cost, onward, _ = dijkstra(
        _graph(room, side), directed=False, indices=goals, min_only=True, return_predecessors=True
    )
    landmarks = [board.hole[:2]]
    for start in board.starts:
        cells = [_nearest_open(start, points, room)]
        if not np.isfinite(cost[cells[0]]):
            raise InputError(
                f"{source}: found no way from the start ({start[0]:g}, {start[1]:g}) to the hole "
                f"for a ball of radius {board.ball_radius:g}. If there is one, add landmark lines."
            )
        while onward[cells[-1]] >= 0:
            cells.append(onward[cells[-1]])
        path = np.vstack([points[cells], board.hole[:2]])
        for waypoint in _waypoints(board, path):
            if not any(_can_stand_in(board, old, waypoint) for old in landmarks):
                landmarks.append(waypoint)
    if len(landmarks) == 1:  # something must be able to start beside the only landmark
        away = np.abs(np.hypot(*(points - landmarks[0]).T) - MAX_SPACING / 2)
        landmarks.append(points[np.where(np.isfinite(cost), away, np.inf).argmin()])
    return np.round([*landmarks[1:], landmarks[0]], 4)


def _survey(board: Board) -> tuple[np.ndarray, np.ndarray, int]:
    """A square grid of points, and the room beside a ball at each: negative where it cannot be."""
    # Cells under half a radius wide: a step between two open cells cannot cross a thin wall.
    side = int(np.clip(np.ceil(2 / board.ball_radius), 300, 1000))
    axis = (np.arange(side) + 0.5) / side
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    return points, np.where(board.is_free(points), _room(board, points), -1.0), side


def _room(board: Board, points: np.ndarray) -> np.ndarray:
    return clearance(points, board.edges) - board.ball_radius


def _nearest_open(point: np.ndarray, points: np.ndarray, room: np.ndarray) -> int:
    return int(np.where(room > 0, np.hypot(*(points - point).T), np.inf).argmin())


def _graph(room: np.ndarray, side: int) -> sparse.csr_matrix:
    """Neighbouring open cells, dearer to cross the closer they are to a wall."""
    cells = np.arange(side * side).reshape(side, side)
    price = 1 + 4 * (1 - np.clip(room / COMFORTABLE, 0, 1)) ** 2
    neighbours = (
        (cells[:, :-1], cells[:, 1:], 1.0),
        (cells[:-1], cells[1:], 1.0),
        (cells[:-1, :-1], cells[1:, 1:], 2**0.5),
        (cells[:-1, 1:], cells[1:, :-1], 2**0.5),
    )
    here, there, length = (
        np.concatenate([np.broadcast_to(pair[i], pair[0].shape).ravel() for pair in neighbours])
        for i in range(3)
    )
    both = (room[here] > 0) & (room[there] > 0)
    weights = (length * (price[here] + price[there]))[both]
    return sparse.csr_matrix((weights, (here[both], there[both])), shape=(cells.size,) * 2)


def _waypoints(board: Board, path: np.ndarray) -> list[np.ndarray]:
    """Cut the path into straight legs that keep most of its room. The hole is left out."""
    room = np.minimum(_room(board, path), COMFORTABLE)
    waypoints: list[np.ndarray] = []
    first = 0
    for last in range(2, len(path)):
        length = np.hypot(*(path[last] - path[first]))
        leg_room = _room(board, np.linspace(path[first], path[last], 64)).min()
        cramped = leg_room < 0.6 * room[first : last + 1].min() - 1e-3
        if length > MAX_SPACING or (cramped and length > MIN_SPACING):
            first = last - 1
            waypoints.append(path[first])
    return waypoints


def _can_stand_in(board: Board, old: np.ndarray, new: np.ndarray) -> bool:
    close = np.hypot(*(old - new)) < MAX_SPACING / 12
    return bool(close and _room(board, np.linspace(old, new, 16)).min() > 0)

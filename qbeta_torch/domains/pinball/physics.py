"""Pinball's dynamics, compiled. Edges are rows of x, y, dx, dy."""

import numpy as np

from qbeta_torch.compiling import jit

THRUST = 0.2
MAX_COMPONENT = 2.0
DRAG = 0.995
SUBSTEPS = 20


@jit(inline="always")
def _offset_to_edge(x: float, y: float, edges: np.ndarray, index: int) -> tuple[float, float]:
    """The vector from (x, y) to the edge's nearest point."""
    to_x, to_y = edges[index, 0] - x, edges[index, 1] - y
    dx, dy = edges[index, 2], edges[index, 3]
    along = min(1.0, max(0.0, -(to_x * dx + to_y * dy) / (dx * dx + dy * dy)))
    return to_x + along * dx, to_y + along * dy


@jit()
def clearance(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The distance from each of [n, 2] points to the nearest edge."""
    squared = np.full(len(points), np.inf)
    for row in range(len(points)):
        for index in range(len(edges)):
            to_x, to_y = _offset_to_edge(points[row, 0], points[row, 1], edges, index)
            squared[row] = min(squared[row], to_x * to_x + to_y * to_y)
    return np.sqrt(squared)


@jit()
def step_balls(
    states: np.ndarray, actions: np.ndarray, edges: np.ndarray, radius: float, hole: np.ndarray
) -> np.ndarray:
    """Advance [n, 4] states in place, and return which balls reached the hole."""
    sunk = np.zeros(len(states), np.bool_)
    nearby = np.empty(len(edges), np.int64)
    for ball in range(len(states)):
        sunk[ball] = step_ball(states[ball], actions[ball], edges, radius, hole, nearby)
    return sunk


@jit(inline="always")
def step_ball(
    state: np.ndarray,
    action: int,
    edges: np.ndarray,
    radius: float,
    hole: np.ndarray,
    nearby: np.ndarray,
) -> bool:
    """`nearby` is scratch room for one index per edge."""
    x, y, vx, vy = state[0], state[1], state[2], state[3]
    stride, sunk = radius / SUBSTEPS, False
    vx += THRUST * ((action == 0) - (action == 2))
    vy += THRUST * ((action == 1) - (action == 3))
    vx = min(MAX_COMPONENT, max(-MAX_COMPONENT, vx))
    vy = min(MAX_COMPONENT, max(-MAX_COMPONENT, vy))

    # Bounces keep the speed, so no edge beyond this reach can be hit during the step.
    reach = radius + np.hypot(vx, vy) * stride * (SUBSTEPS + 1)
    count = 0
    for index in range(len(edges)):
        to_x, to_y = _offset_to_edge(x, y, edges, index)
        if to_x * to_x + to_y * to_y <= reach * reach:
            nearby[count] = index
            count += 1

    for substep in range(SUBSTEPS):
        x += vx * stride
        y += vy * stride
        hits, hit = 0, 0
        for near in range(count):
            index = nearby[near]
            to_x, to_y = _offset_to_edge(x, y, edges, index)
            if to_x * to_x + to_y * to_y <= radius * radius and to_x * vx + to_y * vy > 0:
                hits, hit = hits + 1, index
        if hits == 1:
            dx, dy = edges[hit, 2], edges[hit, 3]
            along = 2 * (vx * dx + vy * dy) / (dx * dx + dy * dy)
            vx, vy = along * dx - vx, along * dy - vy
            if substep == SUBSTEPS - 1:
                x += vx * stride
                y += vy * stride
        elif hits > 1:
            vx, vy = -vx, -vy
        if (x - hole[0]) ** 2 + (y - hole[1]) ** 2 < hole[2] ** 2:
            sunk = True
            break
    if not sunk:
        vx, vy = vx * DRAG, vy * DRAG
    state[0], state[1], state[2], state[3] = x, y, vx, vy
    return sunk

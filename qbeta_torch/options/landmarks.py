"""Pinball options that each steer the ball to one landmark."""

import numpy as np

from qbeta_torch.compiling import jit
from qbeta_torch.options.base import OptionSet

ARRIVED = 0.03
IN_RANGE = 0.3
GAIN = 5.0
TOLERANCE = 0.1
COAST = 4


class Landmarks(OptionSet):
    def __init__(self, landmarks: np.ndarray) -> None:
        self.names = [f"to ({x:.2f}, {y:.2f})" for x, y in landmarks]
        self._landmarks = np.ascontiguousarray(landmarks, float)

    def status(
        self, observations: np.ndarray, action_masks: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        can_start = _in_range(observations, self._landmarks)
        return can_start, (~can_start).astype(np.float32)

    def act(
        self,
        observations: np.ndarray,
        running: np.ndarray,
        rng: np.random.Generator,
        action_masks: np.ndarray | None = None,
    ) -> np.ndarray:
        return _actions(observations, self._landmarks, running)

    def policies(
        self, observations: np.ndarray, action_masks: np.ndarray | None = None
    ) -> np.ndarray:
        return _policies(observations, self._landmarks)


@jit()
def _in_range(states: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    in_range = np.zeros((len(states), len(landmarks)), np.bool_)
    for row in range(len(states)):
        mark_in_range(states[row, 0], states[row, 1], landmarks, in_range[row])
    return in_range


@jit(inline="always")
def mark_in_range(x: float, y: float, landmarks: np.ndarray, in_range: np.ndarray) -> None:
    nearest, nearest_distance = -1, np.inf
    for index in range(len(landmarks)):
        dx, dy = landmarks[index, 0] - x, landmarks[index, 1] - y
        distance = np.sqrt(dx * dx + dy * dy)
        in_range[index] = ARRIVED < distance <= IN_RANGE
        if ARRIVED < distance < nearest_distance:
            nearest, nearest_distance = index, distance
    if nearest >= 0:
        in_range[nearest] = True


@jit(inline="always")
def steer(x: float, y: float, vx: float, vy: float, landmarks: np.ndarray, index: int) -> int:
    """Thrust along the axis where the velocity is furthest from the wanted one."""
    dx, dy = landmarks[index, 0] - x, landmarks[index, 1] - y
    distance = np.sqrt(dx * dx + dy * dy)
    gain = GAIN if GAIN * distance <= 1 else 1 / distance
    error_x, error_y = gain * dx - vx, gain * dy - vy
    if max(abs(error_x), abs(error_y)) <= TOLERANCE:
        return COAST
    if abs(error_x) >= abs(error_y):
        return 0 if error_x > 0 else 2
    return 1 if error_y > 0 else 3


@jit()
def _actions(states: np.ndarray, landmarks: np.ndarray, running: np.ndarray) -> np.ndarray:
    actions = np.empty(len(states), np.int64)
    for row in range(len(states)):
        x, y, vx, vy = states[row]
        actions[row] = steer(x, y, vx, vy, landmarks, running[row])
    return actions


@jit()
def _policies(states: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    policies = np.zeros((len(states), len(landmarks), COAST + 1), np.float32)
    for row in range(len(states)):
        x, y, vx, vy = states[row]
        for index in range(len(landmarks)):
            policies[row, index, steer(x, y, vx, vy, landmarks, index)] = 1
    return policies

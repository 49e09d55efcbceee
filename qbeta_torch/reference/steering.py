"""The rules of `Landmarks` for one ball at a time, as the online learner needs them."""

import numpy as np

from qbeta_torch.compiling import jit
from qbeta_torch.options.landmarks import ARRIVED, COAST, GAIN, IN_RANGE, TOLERANCE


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

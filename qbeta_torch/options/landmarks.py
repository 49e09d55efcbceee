"""Pinball options that each steer the ball to one landmark."""

import numpy as np

from qbeta_torch.domains.actions import Masks
from qbeta_torch.options.option_set import OptionSet

ARRIVED = 0.03
IN_RANGE = 0.3
GAIN = 5.0
TOLERANCE = 0.1
COAST = 4


class Landmarks(OptionSet):
    """An option can start within range of its landmark, or if that is the nearest one ahead."""

    def __init__(self, landmarks: np.ndarray) -> None:
        self.names = [f"to ({x:.2f}, {y:.2f})" for x, y in landmarks]
        self.landmarks = np.ascontiguousarray(landmarks, float)

    def status(self, observations: np.ndarray, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        dx, dy = self.landmarks.T[:, :, None] - observations.T[:2, None]  # [options, N]
        distances = np.sqrt(dx * dx + dy * dy)
        distances[distances <= ARRIVED] = np.inf
        can_start = np.ascontiguousarray((distances <= IN_RANGE).T)
        far = np.flatnonzero(distances.min(0) > IN_RANGE)
        can_start[far, distances[:, far].argmin(0)] = np.isfinite(distances[:, far]).any(0)
        return can_start, (~can_start).astype(np.float32)

    def act(
        self,
        observations: np.ndarray,
        running: np.ndarray,
        rng: np.random.Generator,
        masks: Masks = None,
    ) -> np.ndarray:
        return _steer(observations, self.landmarks[running].T)

    def policies(self, observations: np.ndarray, masks: Masks = None) -> np.ndarray:
        actions = _steer(observations, self.landmarks.T[:, :, None]).T
        return np.eye(COAST + 1, dtype=np.float32)[actions]


def _steer(observations: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Thrust along the axis where the velocity is furthest from the wanted one."""
    x, y, vx, vy = np.ascontiguousarray(observations.T, float)
    dx, dy = goals[0] - x, goals[1] - y
    gain = 1 / np.maximum(np.sqrt(dx * dx + dy * dy), 1 / GAIN)
    error_x, error_y = gain * dx - vx, gain * dy - vy
    along_x, along_y = np.abs(error_x), np.abs(error_y)
    along = along_x < along_y  # 0 for x, and 1 for y
    actions = along + 2 * (np.where(along, error_y, error_x) <= 0)
    actions[np.maximum(along_x, along_y) <= TOLERANCE] = COAST
    return actions

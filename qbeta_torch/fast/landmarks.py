"""`Landmarks` by the scalar rules that the online learner uses too."""

import numpy as np

from qbeta_torch.compiling import jit
from qbeta_torch.domains.actions import Masks
from qbeta_torch.options.landmarks import Landmarks
from qbeta_torch.reference.steering import mark_in_range, steer


class CompiledLandmarks(Landmarks):
    """Training asks these two things of every option at every step."""

    def status(self, observations: np.ndarray, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        can_start = _in_range(observations, self.landmarks)
        return can_start, (~can_start).astype(np.float32)

    def chances(self, observations: np.ndarray, masks: Masks, actions: np.ndarray) -> np.ndarray:
        return _agree(observations, self.landmarks, actions)


@jit()
def _in_range(states: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    in_range = np.zeros((len(states), len(landmarks)), np.bool_)
    for row in range(len(states)):
        mark_in_range(states[row, 0], states[row, 1], landmarks, in_range[row])
    return in_range


@jit()
def _agree(states: np.ndarray, landmarks: np.ndarray, actions: np.ndarray) -> np.ndarray:
    agree = np.empty((len(states), len(landmarks)), np.float32)
    for row, (x, y, vx, vy) in enumerate(states):
        for index in range(len(landmarks)):
            agree[row, index] = steer(x, y, vx, vy, landmarks, index) == actions[row]
    return agree

"""A second task for a critic: to predict how each number in the observation changes in a step.

A value says little about what one action does, and the next observation says much. So the critic's
slopes come right sooner (after Ota et al., 2020).
"""

from collections.abc import Sequence

import numpy as np

from qbeta_torch.agent.choices import TINY
from qbeta_torch.replay.records import Windows


def foresight_gradient(
    outputs: np.ndarray, windows: Windows, parts: Sequence[int], size: float
) -> np.ndarray:
    """Return the gradient of the mean squared error, with each change scaled to this `size`.

    `outputs` is [T B, at least as many as the `parts` have numbers].
    """
    numbers = np.concatenate([windows.states.parts[index] for index in parts], 2, dtype=float)
    arrived = (windows.valid & ~windows.steps.terminated).reshape(-1, 1)
    changes = np.where(arrived, np.diff(numbers, axis=0).reshape(len(outputs), -1), 0)
    changes *= size / np.sqrt(np.einsum("ij,ij->j", changes, changes) / len(changes) + TINY)
    gradient, width = np.zeros_like(outputs), changes.shape[1]
    gradient[:, :width] = (outputs[:, :width] - changes) * (arrived * (2 / changes.size))
    return gradient

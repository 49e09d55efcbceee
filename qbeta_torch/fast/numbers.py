"""The passes of real numbers: standardising them, and their Fourier features."""

import numpy as np

from qbeta_torch.agent.encoders import (
    MAX_DEVIATIONS,
    PACE,
    FourierFeatures,
    LearnedFourierFeatures,
    Standardiser,
)
from qbeta_torch.fast.passes import Pass, kernel, views

# Taylor's series for sin(π r) / r in r², highest power first. For |r| ≤ ½ it is within 1e-7.
SERIES = tuple(
    np.float32((-1) ** n * np.pi ** (2 * n + 1) / np.arange(1, 2 * n + 2).prod())
    for n in range(5, -1, -1)
)


class CompiledNumbers:
    """A `Standardiser`, and any fixed Fourier features after it."""

    def __init__(self, standardiser: Standardiser, waves: FourierFeatures | None = None) -> None:
        self._mean, self._gain = views(standardiser.mean, standardiser.gain)
        self._waves = views(waves.frequencies, waves.phases) if waves else None

    def __call__(self, values: np.ndarray) -> Pass:
        values = (values - self._mean) * self._gain
        values = np.minimum(np.maximum(values, -MAX_DEVIATIONS), MAX_DEVIATIONS)
        if not self._waves:
            return Pass(values)
        frequencies, phases = self._waves
        return Pass(np.concatenate([values, _sines(values @ frequencies, phases)], 1))


class CompiledWaves:
    """`LearnedFourierFeatures`."""

    def __init__(self, waves: LearnedFourierFeatures) -> None:
        self._weight, self._phases = views(waves.weight, waves.phases)

    def __call__(self, values: np.ndarray) -> Pass:
        values = values * PACE
        angles = values @ self._weight.T

        def backward(gradient: np.ndarray) -> list[np.ndarray]:
            cosines = _sines(angles, self._phases + np.pi / 2)
            return [(cosines * gradient).T @ values]

        return Pass(_sines(angles, self._phases), backward)


@kernel
def _sines(angles: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Several times as fast as the libraries' sines, which are exact for huge angles too."""
    sines, half = np.empty_like(angles), np.float32(0.5)
    for row in range(len(angles)):
        for i in range(len(phases)):
            half_turns = (angles[row, i] + phases[i]) * np.float32(1 / np.pi)
            whole = np.rint(half_turns)
            rest, total = half_turns - whole, np.float32(0)
            for coefficient in SERIES:
                total = total * (rest * rest) + coefficient
            even = np.rint(whole * half) == whole * half
            sines[row, i] = total * rest if even else -total * rest
    return sines

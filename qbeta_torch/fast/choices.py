"""μ as a compiled loop, in the place of a dozen small tensor calls."""

import math

import numpy as np

from qbeta_torch.agent.choices import TINY, Choices, FactoredChoices
from qbeta_torch.compiling import jit


class CompiledChoices(Choices):
    """On arrays, μ and the gaps run as kernels."""

    def policy_on_arrays(
        self, q: np.ndarray, allowed: np.ndarray, temperature: float = 0, greedy: bool = True
    ) -> np.ndarray:
        return _policy(*self._rows(q, allowed), greedy, float(temperature)).reshape(q.shape)

    def draw(
        self,
        q: np.ndarray,
        allowed: np.ndarray,
        temperature: float,
        rng: np.random.Generator,
        noise: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, flags = self._rows(q, allowed)
        mu, draws = (
            _policy(rows, flags, True, float(temperature)),
            rng.standard_exponential(rows.shape),
        )
        levels, chances = _draw(mu, flags, draws + TINY, float(noise))
        return levels.reshape(len(q), *self.shape), chances.reshape(len(q), -1).prod(1)

    def gaps_on_arrays(self, q: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        return _gaps(*self._rows(q, allowed)).reshape(q.shape)

    def _rows(self, q: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flags, width = np.empty(q.shape, bool), self.width // math.prod(self.shape)
        flags[:] = allowed
        return np.ascontiguousarray(q).reshape(-1, width), flags.reshape(-1, width)


class CompiledFactoredChoices(CompiledChoices, FactoredChoices):
    """The same kernels serve each dimension."""


def compiled(choices: Choices) -> Choices:
    if isinstance(choices, FactoredChoices):
        return CompiledFactoredChoices(choices.width, choices.sizes)
    return CompiledChoices(choices.width)


@jit()
def _gaps(q: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    gaps = np.empty_like(q)
    for row in range(len(q)):
        best = -np.inf
        for o in range(q.shape[1]):
            best = max(best, q[row, o]) if allowed[row, o] else best
        for o in range(q.shape[1]):
            gaps[row, o] = best - q[row, o]
    return gaps


@jit(error_model="numpy")
def _policy(q: np.ndarray, allowed: np.ndarray, greedy: bool, temperature: float) -> np.ndarray:
    mu, width = np.empty_like(q), q.shape[1]
    for row in range(len(q)):
        best, count, total, squares, weights = -np.inf, 0, 0.0, 0.0, 0.0
        for o in range(width):
            if allowed[row, o]:
                best, count, total = max(best, q[row, o]), count + 1, total + q[row, o]
        for o in range(width):
            squares += (q[row, o] - total / count) ** 2 if allowed[row, o] else 0.0
        sharpness = 1 / (temperature * np.sqrt(squares / count) + TINY)
        for o in range(width):
            if not (allowed[row, o] and greedy):
                mu[row, o] = allowed[row, o]
            elif temperature:
                mu[row, o] = np.exp(np.float32((q[row, o] - best) * sharpness))
            else:
                mu[row, o] = q[row, o] == best
            weights += mu[row, o]
        for o in range(width):
            mu[row, o] *= 1 / weights
    return mu


@jit(error_model="numpy")
def _draw(
    mu: np.ndarray, allowed: np.ndarray, draws: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the choice with the largest chance over its draw in each row, and that chance."""
    levels, chances = np.zeros(len(mu), np.int64), np.zeros(len(mu))
    for row in range(len(mu)):
        even = noise / allowed[row].sum()
        for o in range(mu.shape[1]):
            chance = (1 - noise) * mu[row, o] + even * allowed[row, o]
            if chance * draws[row, levels[row]] > chances[row] * draws[row, o]:
                levels[row], chances[row] = o, chance
    return levels, chances

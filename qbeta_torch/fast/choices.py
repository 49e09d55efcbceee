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
        shape = (len(q), math.prod(self.shape), self.grouped(q).shape[-1])
        q, allowed = (np.ascontiguousarray(each).reshape(shape) for each in (q, allowed))
        draws = rng.standard_exponential(shape) + TINY
        levels, chances = _draw(q, allowed, draws, float(temperature), float(noise))
        return levels.reshape(len(q), *self.shape), chances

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
    mu = np.empty_like(q)
    for row in range(len(q)):
        weigh_options(q[row], allowed[row], greedy, temperature, mu[row])
        mu[row] /= mu[row].sum()
    return mu


@jit(error_model="numpy")
def _draw(
    q: np.ndarray, allowed: np.ndarray, draws: np.ndarray, temperature: float, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    rows, dimensions, width = q.shape
    levels, chances = np.zeros((rows, dimensions), np.int64), np.ones(rows)
    weights = np.zeros(width)
    for row, d in np.ndindex(rows, dimensions):
        weigh_options(q[row, d], allowed[row, d], True, temperature, weights)
        total, count, best = weights.sum(), allowed[row, d].sum(), 0
        for o in range(width):
            weights[o] = (1 - noise) * weights[o] / total + noise * allowed[row, d, o] / count
            if weights[o] * draws[row, d, best] > weights[best] * draws[row, d, o]:
                best = o
        levels[row, d] = best
        chances[row] *= weights[best]
    return levels, chances


@jit(inline="always")
def weigh_options(
    q: np.ndarray, can_start: np.ndarray, greedy: bool, temperature: float, weights: np.ndarray
) -> None:
    """Fill `weights` with μ, times any factor."""
    best, count, total, squares = -np.inf, 0, 0.0, 0.0
    for o in range(len(q)):
        if can_start[o]:
            best, count, total = max(best, q[o]), count + 1, total + q[o]
    if greedy and temperature:
        for o in range(len(q)):
            squares += (q[o] - total / count) ** 2 if can_start[o] else 0.0
        unit = temperature * np.sqrt(squares / count) + TINY
        for o in range(len(q)):
            weights[o] = np.exp((q[o] - best) / unit) if can_start[o] else 0.0
    else:
        for o in range(len(q)):
            weights[o] = can_start[o] and (q[o] == best or not greedy)

"""ρ for every option: how much a step says about it."""

import numpy as np

from qbeta_torch.agent.behaviour import Behaviour, Moment
from qbeta_torch.compiling import jit
from qbeta_torch.errors import InputError
from qbeta_torch.options.base import OptionSet

# ρ = 0 means untrained, but a stochastic option's zeros belong to the average that ρ stands for.
COUNTED_ZERO = 1e-20


class OptionRatios:
    def __init__(self, options: OptionSet, behaviour: Behaviour) -> None:
        self._options, self._behaviour = options, behaviour
        self._reports = options.reports_policy
        self._stochastic = np.flatnonzero(self._reports & ~options.deterministic)
        self._any_reports = bool(self._reports.any())

    def __call__(
        self, now: Moment, running: np.ndarray, actions: np.ndarray, noisy: np.ndarray
    ) -> np.ndarray:
        """Return [N, options]: π_o(A) / b(A), or for a deterministic option whether it agrees."""
        if self._any_reports:
            ratios = _of_actions(
                self._options.policies(now.observations, now.action_masks), actions
            )
        else:
            ratios = np.zeros(now.can_start.shape, np.float32)
        if len(self._stochastic):
            own = running.clip(0)
            chance = self._behaviour.probability(now, actions, ratios[now.copies, own])
            # A row without a given option runs a discovered one, whose probabilities are known.
            known = ((self._reports[own] | (running < 0)) & (chance > 0))[:, None]
            divided = ratios[:, self._stochastic]
            divided /= np.where(known, chance[:, None], np.inf)
            ratios[:, self._stochastic] = np.where(known & (divided == 0), COUNTED_ZERO, divided)
        _finish(ratios, self._reports, running, noisy, now.can_start, now.states.end_probability)
        return ratios


@jit()
def _of_actions(policies: np.ndarray, actions: np.ndarray) -> np.ndarray:
    chances = np.empty(policies.shape[:2], policies.dtype)
    for row, option in np.ndindex(chances.shape):
        if not 0 <= actions[row] < policies.shape[2]:
            raise InputError("The behaviour's act returned an action that does not exist.")
        chances[row, option] = policies[row, option, actions[row]]
    return chances


@jit()
def _finish(
    ratios: np.ndarray,
    reports: np.ndarray,
    running: np.ndarray,
    noisy: np.ndarray,
    can_start: np.ndarray,
    end_probability: np.ndarray,
) -> None:
    for row, option in np.ndindex(ratios.shape):
        if option != running[row]:
            # Nothing reads the value of an option that can neither start here nor go on.
            ratios[row, option] *= can_start[row, option] or end_probability[row, option] < 1
        elif not reports[option]:  # it learns from the actions that it chose itself
            ratios[row, option] = not noisy[row]

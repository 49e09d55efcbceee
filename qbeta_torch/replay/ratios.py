"""ρ for every option: how much a step says about it."""

import numpy as np

from qbeta_torch.agent.behaviour import Behaviour, Moment
from qbeta_torch.agent.choices import DISCOVERED
from qbeta_torch.options.option_set import OptionSet

# ρ = 0 means untrained, but a stochastic option's zeros belong to the average that ρ stands for.
COUNTED_ZERO = 1e-20


class OptionRatios:
    """Asks the options how likely each was to take the action that was taken."""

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
            ratios = self._options.chances(now.observations, now.action_masks, actions)
        else:
            ratios = np.zeros(now.can_start.shape, np.float32)
        if len(self._stochastic):
            own = running.clip(0)
            chance = self._behaviour.probability(now, actions, ratios[now.copies, own])
            # A discovered option's probabilities are known, and a guide's are not.
            reports = np.where(running < 0, running == DISCOVERED, self._reports[own])
            known = (reports & (chance > 0))[:, None]
            divided = ratios[:, self._stochastic]
            divided /= np.where(known, chance[:, None], np.inf)
            ratios[:, self._stochastic] = np.where(known & (divided == 0), COUNTED_ZERO, divided)
        # Nothing reads the value of an option that can neither start here nor go on.
        read = now.can_start | (now.states.end_probability < 1)
        rows = np.flatnonzero(running >= 0)
        read[rows, running[rows]] = True
        ratios *= read
        if not self._reports.all():  # such an option learns from the actions that it chose itself
            rows = rows[~self._reports[running[rows]]]
            ratios[rows, running[rows]] = ~noisy[rows]
        return ratios

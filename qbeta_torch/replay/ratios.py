"""ρ for every option: how much a step says about it."""

import numpy as np

from qbeta_torch.agent.behaviour import Behaviour, Moment
from qbeta_torch.options.base import OptionSet

# ρ = 0 means untrained, but a stochastic option's zeros belong to the average that ρ stands for.
COUNTED_ZERO = 1e-20


def option_ratios(
    options: OptionSet,
    behaviour: Behaviour,
    now: Moment,
    running: np.ndarray,
    actions: np.ndarray,
    noisy: np.ndarray,
) -> np.ndarray:
    """Return [N, options]: π_o(A) / b(A), or for a deterministic option whether it agrees."""
    given = running >= 0  # the other rows run a discovered option, whose probabilities are known
    own, reports = (now.copies, running.clip(0)), options.reports_policy
    reported = reports[own[1]]
    ratios = np.zeros(now.can_start.shape, np.float32)
    if reports.any():
        ratios = options.policies(now.observations, now.action_masks)[now.copies, :, actions]
        stochastic = reports & ~options.deterministic
        if stochastic.any():
            chance = behaviour.probability(now, actions, ratios[own])
            known = (reported | ~given) & (chance > 0)
            ratios[:, stochastic] /= np.where(known, chance, np.inf)[:, None]
            ratios[np.outer(known, stochastic) & (ratios == 0)] = COUNTED_ZERO
    # An option with an unknown policy learns from the actions that it chose itself.
    ratios[own] = np.where(reported, ratios[own], ~noisy)
    relevant = now.can_start | (now.states.end_probability < 1)
    relevant[own] |= given
    return ratios * relevant

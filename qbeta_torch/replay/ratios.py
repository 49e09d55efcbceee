"""ρ for every option: how much a step says about it."""

import numpy as np

from qbeta_torch.agent.behaviour import Behaviour, Moment
from qbeta_torch.compiling import jit
from qbeta_torch.errors import InputError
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
    reports = options.reports_policy
    if reports.any():
        ratios = _of_actions(options.policies(now.observations, now.action_masks), actions)
    else:
        ratios = np.zeros(now.can_start.shape, np.float32)
    if (stochastic := reports & ~options.deterministic).any():
        own = running.clip(0)
        chance = behaviour.probability(now, actions, ratios[now.copies, own])
        # A row without a given option runs a discovered one, whose probabilities are known.
        known = (reports[own] | (running < 0)) & (chance > 0)
        ratios[:, stochastic] /= np.where(known, chance, np.inf)[:, None]
        ratios[np.outer(known, stochastic) & (ratios == 0)] = COUNTED_ZERO
    _finish(ratios, reports, running, noisy, now.can_start, now.states.end_probability)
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

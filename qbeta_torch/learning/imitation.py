"""Holds a policy near the advice of a guide or of logs, for as long as that has weight."""

import numpy as np
import torch
from torch import Tensor

from qbeta_torch.agent.choices import Choices
from qbeta_torch.replay.records import Windows

MARGIN = 0.02  # of the values' typical size
WEIGHT = 1.0


def imitation_weights(windows: Windows) -> np.ndarray | None:
    """Return [T B] weights, whose sum is the mean of those above 0, or None if none is."""
    if windows.steps.imitation is None:
        return None
    weights = (windows.steps.imitation * windows.valid).ravel()
    return weights / np.float32(count) if (count := np.count_nonzero(weights)) else None


def margin_loss(
    q: Tensor, advised: np.ndarray, weights: np.ndarray, choices: Choices, scale: float
) -> Tensor:
    """Push every other choice a margin below the advised one, as in DQfD (Hester et al., 2018).

    `q` is [N, heads, choices], and `advised` holds [N, choices] flags. The advised value is left
    alone, so no overestimate can come of it.
    """
    rows = np.flatnonzero(weights)
    values = choices.grouped(q[torch.from_numpy(rows)])
    flags = choices.grouped(torch.from_numpy(advised[rows, None]))
    best = values.detach().where(flags, -torch.inf).amax(-1, keepdim=True)
    ceiling = (best - MARGIN * scale).where(~flags & best.isfinite(), torch.inf)
    excess = (values - ceiling).relu().square().flatten(1).mean(1)
    return WEIGHT * excess @ torch.from_numpy(weights[rows]).to(excess)


def margin_gradient(
    q: np.ndarray, advised: np.ndarray, weights: np.ndarray, choices: Choices, scale: float
) -> np.ndarray:
    """Return the gradient of `margin_loss` by `q`."""
    values = torch.from_numpy(q).requires_grad_()
    held = margin_loss(values, advised, weights, choices, scale)
    return torch.autograd.grad(held, values)[0].numpy()

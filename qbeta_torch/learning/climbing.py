"""How an actor climbs its critic: the deterministic policy gradient (Silver et al., 2014)."""

import numpy as np

from qbeta_torch.agent.choices import TINY, Choices

SATURATION = 2e-3  # the pull on a logit, which keeps the tanh from going flat
IMITATION = 4.0  # the most that a squared distance from advised amounts costs


def climbed(outputs: np.ndarray, masks: np.ndarray | None, choices: Choices) -> np.ndarray:
    """Flag those of a critic's [N, heads, choices] outputs that make the best choice's value."""
    flags = np.zeros_like(outputs)
    if masks is None:  # there are no finite parts
        flags[:, 0] = 1
    else:
        flags[:, 0] = choices.flags(choices.best(np.where(masks, outputs[:, 0], -np.inf)))
    return flags


def logits_gradient(
    logits: np.ndarray,
    slope: np.ndarray,
    restraint: float,
    advice: tuple[np.ndarray, np.ndarray] | None,
) -> np.ndarray:
    """`slope` is that of the values in the amounts. It is divided by its size, so it has no units.

    Each state's counts by the root of its size, so that those far from any reward count too.
    `restraint` is a pull toward the middle, in units of that size.
    `advice` has amounts for the first states, and the weight of each.
    """
    amounts = np.tanh(logits)
    slope = slope / (np.square(slope).mean(1, keepdims=True) + TINY) ** 0.25
    slope /= np.sqrt(np.square(slope).mean() + TINY)
    inward = restraint * np.sqrt(np.square(slope).mean(1, keepdims=True))
    if advice:
        advised, weights = advice
        misses = advised - amounts[: len(advised)]
        slope[: len(advised)] += 2 * IMITATION * len(slope) * weights[:, None] * misses
    pull = SATURATION * logits + inward * amounts
    return np.asarray((pull - slope * (1 - amounts**2)) / logits.size)

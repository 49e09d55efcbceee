"""A large penalty for a fall counts for little at first, and grows to its true size.

A learner that still falls in every other episode would otherwise learn to keep still. The penalty
would also fill the squared error, beside which the graded rewards that show the way are noise.
"""

import numpy as np

from qbeta_torch.replay.records import Windows

FIRST_COST = 20.0  # of a fall, in standard deviations of the other steps' rewards


def with_lenient_ends(windows: Windows, going_on: float, grown: float) -> Windows:
    """A fall's cost grows by a steady factor as `grown` goes from 0 to 1.

    `going_on` is the mean value of a state. An end that is worse than that stays worse, or an
    agent that pays for each step would learn to end its episodes.
    """
    steps = windows.steps
    others = steps.reward[windows.valid & ~steps.terminated]
    if grown >= 1 or not (len(others) and (first := FIRST_COST * others.std())):
        return windows
    level = min(going_on, 0)
    costs = level - steps.reward
    eased = level - first * (np.maximum(costs, first) / first) ** grown
    reward = np.where(steps.terminated & (costs > first), eased, steps.reward)
    return windows._replace(steps=steps._replace(reward=reward.astype(steps.reward.dtype)))

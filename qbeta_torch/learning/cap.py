"""A bound on the values, from the rewards seen so far."""

import math

from qbeta_torch.agent.states import LARGEST
from qbeta_torch.replay.records import Windows


class ValueCap:
    """No return exceeds the best final reward, or the best other reward earned for ever.

    The true values lie below this, so capping at it moves no fixed point. It ends overestimates at
    once that a loop of states would otherwise shed only at the rate γ.
    """

    def __init__(self, gamma: float) -> None:
        self._gamma = gamma
        self.best_rewards = [0.0, 0.0]  # on terminal steps, and on others

    def highest_return(self, windows: Windows) -> float:
        reward, terminated = windows.steps.reward, windows.steps.terminated
        final, other = self.best_rewards = [
            float(reward.max(initial=best, where=windows.valid & kind))
            for best, kind in zip(self.best_rewards, (terminated, ~terminated), strict=True)
        ]
        if self._gamma == 1:
            return math.inf if other else final
        highest = max(final, other / (1 - self._gamma))
        return highest if highest < LARGEST else math.inf

"""One option that seeks out rarely visited states."""

from typing import Any

import numpy as np

from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.discovery.discovery import Discovery, DiscoveryContext, Transitions
from qbeta_torch.replay.records import Windows
from qbeta_torch.replay.successes import Successes

SUCCESSES = 1 / 3  # its share of kept episodes, beside the task's
PRIZE = 5.0  # for the reward that made one of them stand out


class Novelty(Discovery):
    """Arriving in a cell pays count^−½ (Strehl and Littman, 2008), once in each episode.

    The counts are those of the moment of the update, so no stored reward goes stale.
    """

    name = "novelty"
    others_steps = 0.0  # it costs only as much as it is used

    def __init__(self, context: DiscoveryContext, visits: VisitCounts) -> None:
        super().__init__(context)
        # The collector adds to the counts, and saves them.
        self._counts, self._refit_if_due = visits.counts, visits.refit_if_due

    def update(self, progress: float) -> dict[str, float]:
        self._refit_if_due(self.option_sampler.buffer, self.rng)
        return super().update(progress)

    def rewards(self, steps: Transitions) -> np.ndarray:
        states = steps.windows.states
        assert states.first_visit is not None
        paid = states.first_visit[1:] & steps.arrived
        rewards = np.zeros(paid.shape)
        if paid.any():
            rewards[paid] = self._counts([part[1:][paid] for part in states.parts]) ** -0.5
        return rewards[steps.arrived]

    def _sample(self, progress: float) -> Windows:
        return self.option_sampler.sample(progress, SUCCESSES)

    def _bonus(self, windows: Windows, progress: float) -> Any:
        """A prize is rare too. Unpaid, the option would shun one that ends the episode."""
        successes = next(iter(self.option_sampler.sources), None)
        if not isinstance(successes, Successes) or not successes.share(progress):
            return 0.0
        return PRIZE * (successes.prizes(windows.steps.reward) & windows.valid)[..., None]

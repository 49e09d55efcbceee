"""One option that seeks out rarely visited states."""

import numpy as np

from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.discovery.discovery import Discovery, DiscoveryContext, Transitions


class Novelty(Discovery):
    """Arriving in a cell pays count^−½ (Strehl and Littman, 2008), once in each episode.

    The counts are those of the moment of the update, so no stored reward goes stale.
    """

    name = "novelty"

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

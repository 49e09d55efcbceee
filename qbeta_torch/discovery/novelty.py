"""One option that seeks out rarely visited states."""

import numpy as np

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.discovery.base import Discovery
from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.replay.records import Windows
from qbeta_torch.schedules import LinearSchedule


class Novelty(Discovery):
    """Arriving in a cell pays count^−½ (Strehl and Littman, 2008), once in each episode.

    The counts are those of the moment of the update, so no stored reward goes stale.
    """

    name = "novelty"
    temperature = learned_temperature = 0.5

    def __init__(
        self,
        network: QNetwork,
        counts: VisitCounts,
        gamma: float,
        learning_rate: float,
        target_update: float,
    ) -> None:
        super().__init__(
            network, gamma, LinearSchedule(learning_rate, learning_rate), target_update
        )
        self.counts = counts

    def rewards(self, windows: Windows) -> np.ndarray:
        states = windows.states
        assert states.first_visit is not None
        paid = states.first_visit[1:] & windows.valid & ~windows.steps.terminated
        rewards = np.zeros((*paid.shape, 1), np.float32)
        if paid.any():
            rewards[paid, 0] = self.counts.counts([part[1:][paid] for part in states.parts]) ** -0.5
        return rewards

"""One option that seeks out rarely visited states."""

from typing import Any

import numpy as np

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.discovery.base import Discovery
from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.learning.optimiser import Adam
from qbeta_torch.replay.records import Windows
from qbeta_torch.replay.sampler import Sampler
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
        sampler: Sampler,
        gamma: float,
        learning_rate: float,
        target_update: float,
        optimiser: type[Adam] = Adam,
    ) -> None:
        super().__init__(
            network, gamma, LinearSchedule(learning_rate, learning_rate), target_update, optimiser
        )
        self.counts, self._sampler = counts, sampler

    def update(self, progress: float) -> dict[str, float]:
        return self._learn_values(self._sampler.sample(), progress)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"sampler": self._sampler.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._sampler.load_state_dict(state["sampler"])

    def rewards(self, windows: Windows) -> np.ndarray:
        states = windows.states
        assert states.first_visit is not None
        paid = states.first_visit[1:] & windows.valid & ~windows.steps.terminated
        rewards = np.zeros((*paid.shape, 1), np.float32)
        if paid.any():
            rewards[paid, 0] = self.counts.counts([part[1:][paid] for part in states.parts]) ** -0.5
        return rewards

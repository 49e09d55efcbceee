"""One option that seeks out rarely visited states."""

from typing import Any

import numpy as np

from qbeta_torch.discovery.base import Discovery
from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.learning.learner import Learner
from qbeta_torch.replay.records import Windows
from qbeta_torch.replay.sampler import Sampler


class Novelty(Discovery):
    """Arriving in a cell pays count^−½ (Strehl and Littman, 2008), once in each episode.

    The counts are those of the moment of the update, so no stored reward goes stale.
    """

    name = "novelty"

    def __init__(self, learner: Learner, counts: VisitCounts, sampler: Sampler) -> None:
        super().__init__(learner)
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

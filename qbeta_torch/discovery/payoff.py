"""Whether exploring still pays, judged by what the scouts find and by what the agent does."""

from typing import Any

import numpy as np

ROUND, PATIENCE = 0.02, 0.1  # shares of the run
FEWEST = 16  # of the agent's own episodes in a round
LEAST_SHARE = 0.1


class Payoff:
    """An episode's *gain* is the sum of its positive rewards. To spare a cost is no gain.

    While the agent's own gains keep rising, scouts get only as much as their gains are of its own.
    Once those stall, as they do at a small prize, the search goes on in full.
    """

    def __init__(self, envs: int) -> None:
        self._gains, self._scouted = np.zeros(envs), np.zeros(envs, bool)  # of running episodes
        self._own: list[float] = []  # the gains of this round's episodes
        self._scouts: list[float] = []
        self._best, self._share = 0.0, 1.0
        self._judged_at, self._rose_at = 0.0, -np.inf

    def share(self, progress: float) -> float:
        """Return how much of the usual exploring is due. It ends a round whose time is up."""
        if progress < self._judged_at:  # the run has been made longer
            self._judged_at, self._rose_at = progress, -np.inf
        if progress >= self._judged_at + ROUND and len(self._own) >= FEWEST:
            self._judge(progress)
        return self._share if progress < self._rose_at + PATIENCE else 1.0

    def _judge(self, progress: float) -> None:
        mean, error = np.mean(self._own), np.std(self._own) / len(self._own) ** 0.5
        if mean - error > self._best:
            self._best, self._rose_at = float(mean), progress
            if self._scouts:
                self._share = float(np.clip(np.mean(self._scouts) / mean, LEAST_SHARE, 1))
        self._own, self._scouts, self._judged_at = [], [], progress

    def note_scouts(self, rows: np.ndarray) -> None:
        self._scouted[rows] = True

    def observe(self, rewards: np.ndarray, finished: np.ndarray) -> None:
        self._gains += np.maximum(rewards, 0)
        if finished.any():
            self._own += self._gains[finished & ~self._scouted].tolist()
            self._scouts += self._gains[finished & self._scouted].tolist()
            self._gains[finished], self._scouted[finished] = 0, False

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

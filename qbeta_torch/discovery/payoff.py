"""Whether exploring still pays, judged by what the scouts find and by what the agent does."""

from typing import Any

import numpy as np

ROUND, PATIENCE = 0.005, 0.1  # shares of the run
RISE = 1.1  # from one record to the next, since the gains at a small prize creep up for long
FEWEST = 16  # of the agent's own gains in a round
LEAST_SHARE = 0.1


class Payoff:
    """A *gain* is a positive reward. To spare a cost is no gain.

    While the agent's own gains keep rising, scouts get only as much as their gains are of its own.
    Once those stall, as they do at a small prize, the search goes on in full. Gains may rise for
    each episode, as the agent survives for longer, or for each step, as it finds shorter ways.
    """

    def __init__(self, envs: int) -> None:
        self._gains = np.zeros(envs)  # of the running episodes
        self._scouting, self._scouted = np.zeros((2, envs), bool)  # now, and ever in the episode
        self._trends = {"steps": _Trend(), "episodes": _Trend()}

    def share(self, progress: float) -> float:
        """Return how much of the usual exploring is due. It ends a round whose time is up."""
        return min(trend.share(progress) for trend in self._trends.values())

    def note_scouts(self, rows: np.ndarray, scouting: np.ndarray) -> None:
        self._scouting[rows] = scouting
        self._scouted |= self._scouting

    def observe(self, rewards: np.ndarray, finished: np.ndarray) -> None:
        gains = np.maximum(rewards, 0, dtype=float)
        self._gains += gains
        self._trends["steps"].add(gains, self._scouting)
        if finished.any():
            self._trends["episodes"].add(self._gains[finished], self._scouted[finished])
            self._gains[finished] = self._scouting[finished] = self._scouted[finished] = False

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"_trends": {k: dict(vars(v)) for k, v in self._trends.items()}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, trend in state.get("_trends", {}).items():
            vars(self._trends[name]).update(trend)
        vars(self).update(state | {"_trends": self._trends})


class _Trend:
    """The mean gain of steps or of episodes, round by round."""

    def __init__(self) -> None:
        self._own = np.zeros(4)  # this round's count, sum, sum of squares, and count of gains
        self._scouts = np.zeros(2)  # and their count and sum
        self._best, self._share = 0.0, 1.0
        self._judged_at, self._rose_at = 0.0, -np.inf

    def add(self, gains: np.ndarray, of_scouts: np.ndarray) -> None:
        own = gains[~of_scouts]
        self._own += np.array([len(own), own.sum(), own @ own, np.count_nonzero(own)])
        self._scouts += np.array([len(gains) - len(own), gains @ of_scouts])

    def share(self, progress: float) -> float:
        if progress < self._judged_at:  # the run has been made longer
            self._judged_at, self._rose_at = progress, -np.inf
        if progress >= self._judged_at + ROUND and self._own[3] >= FEWEST:
            self._judge(progress)
        # What was learned quickly is soon seen to have stalled.
        return self._share if progress < self._rose_at + min(self._rose_at, PATIENCE) else 1.0

    def _judge(self, progress: float) -> None:
        count, total, squares, _ = self._own.tolist()
        mean, square = total / count, squares / count
        error = (max(square - mean**2, 0) / count) ** 0.5
        if mean - error > self._best * RISE:
            self._best, self._rose_at = mean, progress
            if self._scouts[0]:
                ratio = self._scouts[1] / self._scouts[0] / mean
                self._share = float(np.clip(ratio, LEAST_SHARE, 1))
        self._own[:], self._scouts[:], self._judged_at = 0, 0, progress

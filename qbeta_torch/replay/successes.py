"""Keeps recent successful episodes apart, so that a rare success can be replayed often."""

from typing import Any

import numpy as np

from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Windows

MAX_KEPT_STEPS, MAX_EPISODE_STEPS = 30_000, 1000
# Picking episodes by their outcome makes luck look like skill, so the share falls to nothing
# between these points of a run. What is learned after that has the true fixed point.
FADE_FROM, FADE_TO = 0.5, 0.8


class Successes:
    """A second, small buffer."""

    def __init__(self, buffer: TrajectoryBuffer, share: float, capacity: int) -> None:
        self._source, self._share = buffer, share
        capacity = min(MAX_KEPT_STEPS, capacity)
        self._longest = min(MAX_EPISODE_STEPS, capacity - 1, buffer.length - 3)
        self._kept = buffer.empty_like(capacity)
        self._episodes = 0

    def share(self, progress: float) -> float:
        fade = min(1, max(0, (FADE_TO - progress) / (FADE_TO - FADE_FROM)))
        return self._share * fade if self._episodes else 0

    def add(self, envs: np.ndarray, lengths: np.ndarray, cut: np.ndarray, progress: float) -> None:
        """Copy the episodes that these environments have just finished."""
        if progress < FADE_TO and self._longest > 0:
            # The next episode's first state is stored already, and so is a cut one's last.
            steps = np.minimum(lengths, self._longest)
            self._kept.copy_latest(self._source, envs, steps, skips=cut.astype(np.int64))
            self._episodes += len(envs)

    def sample(self, windows: int, length: int, rng: np.random.Generator) -> Windows:
        return self._kept.windows(self._kept.draw_slots(windows, rng), length)

    def state_dict(self) -> dict[str, Any]:
        return {"episodes": self._episodes, "kept": self._kept.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._episodes = state["episodes"]
        self._kept.load_state_dict(state["kept"])

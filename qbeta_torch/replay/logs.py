"""Logged episodes as a source of windows, which is never overwritten."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.domains.logged import Episode
from qbeta_torch.errors import InputError
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Windows
from qbeta_torch.replay.standing import Standing, fade

MOST, LEAST = 0.4, 0.1  # their shares of a batch, where all beat the agent and where none does


class Logs:
    """They fill a fading share of each batch, as in RLPD (Ball et al., 2023). The policy imitates
    each by as much as it still falls short of that one's return.
    """

    def __init__(
        self, episodes: Sequence[Episode], buffer: TrajectoryBuffer, standing: Standing
    ) -> None:
        self._buffer, self._standing = buffer, standing
        self._returns = np.array([episode.rewards.sum() for episode in episodes])
        self._ends = np.cumsum([len(episode.rewards) + 1 for episode in episodes])
        digest = hashlib.sha256()
        for array in buffer.state_dict().values():
            digest.update(np.ascontiguousarray(array).data)
        self._fingerprint = digest.hexdigest()

    def share(self, progress: float) -> float:
        better = float(np.mean(self._standing.behind(self._returns) > 0))
        return fade(progress) * (LEAST + (MOST - LEAST) * better)

    def sample(self, count: int, length: int, rng: np.random.Generator, progress: float) -> Windows:
        firsts = self._buffer.draw_slots(count, rng)
        windows = self._buffer.windows(firsts, length)
        slots = (firsts + np.arange(length)[:, None]) % self._buffer.length
        returns = self._returns[self._ends.searchsorted(slots, "right")]
        imitation = self._standing.behind(returns) * np.float32(fade(progress))
        return windows._replace(steps=windows.steps._replace(imitation=imitation))

    def state_dict(self) -> dict[str, Any]:
        return {"fingerprint": self._fingerprint}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["fingerprint"] != self._fingerprint:
            raise InputError(
                "demos has changed since this run began. Resume it with the same episodes, or "
                "start a new run from its weights with init."
            )

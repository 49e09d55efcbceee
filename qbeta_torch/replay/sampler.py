"""Decides which windows of the buffer a batch is made of."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from qbeta_torch.replay.balance import CANDIDATES, Balancer
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Windows, joined
from qbeta_torch.schedules import ZERO, LinearSchedule


class Source(Protocol):
    """Windows from elsewhere than the collector's buffer, or changed on their way out of it."""

    def share(self, progress: float) -> float:
        """Return the share of a batch that it fills, of what earlier sources have left."""

    def sample(self, count: int, length: int, rng: np.random.Generator, progress: float) -> Windows:
        """Return `count` windows of `length` steps."""


class Sampler:
    """Draws `windows` windows of `length` steps for each batch."""

    def __init__(
        self,
        buffer: TrajectoryBuffer,
        windows: int,
        length: int,
        rng: np.random.Generator,
        balance: float = 0.0,
        sources: Sequence[Source] = (),
        recency: LinearSchedule = ZERO,
    ) -> None:
        self.batch_size = windows * length
        self.buffer, self.sources = buffer, sources
        self._windows, self._length = windows, length
        self._rng, self._recency = rng, recency
        self._balancer = Balancer(balance) if balance else None

    def sample(self, progress: float = 0.0, weight: float = 1.0) -> Windows:
        """`weight` scales the sources' shares."""
        left, others = self._windows, []
        for source in self.sources:
            if count := int(weight * source.share(progress) * left):
                others.append(source.sample(count, self._length, self._rng, progress))
                left -= count
        return joined([self._from_the_buffer(left, progress), *others] if left else others)

    def _from_the_buffer(self, count: int, progress: float) -> Windows:
        buffer = self.buffer
        drawn = count * (CANDIDATES if self._balancer else 1)
        if recency := float(self._recency.at(progress)):
            firsts = buffer.draw_recent_slots(drawn, self._length, recency, self._rng)
        else:
            firsts = buffer.draw_slots(drawn, self._rng)
        if self._balancer:
            firsts = firsts[self._balancer.choose(*buffer.flat_pairs(firsts), count, self._rng)]
        return buffer.windows(firsts, self._length)

    def state_dict(self) -> dict[str, Any]:
        return {
            "balancer": self._balancer and self._balancer.state_dict(),
            "rng": self._rng.bit_generator.state,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self._balancer:
            self._balancer.load_state_dict(state["balancer"])
        self._rng.bit_generator.state = state["rng"]

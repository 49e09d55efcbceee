"""Acting and learning in turn, with no files and no reports."""

import time
from dataclasses import dataclass
from typing import Any

from qbeta_torch.agent.actor import Actor
from qbeta_torch.learning.learner import Learner
from qbeta_torch.replay.collector import Collector
from qbeta_torch.replay.sampler import Sampler


@dataclass(eq=False)
class Loop:
    actor: Actor
    collector: Collector
    sampler: Sampler
    learner: Learner
    total: int  # environment steps
    warmup: int
    replay_ratio: float
    seconds: float = 0.0

    @property
    def steps(self) -> int:
        return self.collector.totals["steps"]

    def advance(self) -> dict[str, float]:
        """Step every environment, and make the updates that this earns. Return their figures."""
        started = time.perf_counter()
        progress, figures = self.steps / self.total, {}
        self.collector.step(progress)
        earned = (self.steps - self.warmup) * self.replay_ratio
        while (self.learner.updates + 1) * self.sampler.batch_size <= earned:
            figures = self.learner.update(self.sampler.sample(), progress)
        self.actor.progress = self.steps / self.total
        self.seconds += time.perf_counter() - started
        return figures

    def state_dict(self) -> dict[str, Any]:
        parts = {"collector": self.collector.state_dict(), "learner": self.learner.state_dict()}
        return parts | self.sampler.state_dict() | {"seconds": self.seconds}

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Return whether the environments are where they were."""
        self.learner.load_state_dict(state["learner"])
        self.sampler.load_state_dict(state)
        self.seconds = state["seconds"]
        return self.collector.load_state_dict(state["collector"])

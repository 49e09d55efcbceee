"""Acting and learning in turn, with no files and no reports."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from qbeta_torch.agent.actor import Actor
from qbeta_torch.learning.learner import Learner
from qbeta_torch.replay.collector import Collector
from qbeta_torch.replay.sampler import Sampler


class SideLearner(Protocol):
    """Learns from the same buffer as the task's learner, as discovered options do."""

    name: str
    learner: Learner
    others_steps: float

    def update(self, progress: float) -> dict[str, float]: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


@dataclass(eq=False)
class Loop:
    actor: Actor
    collector: Collector
    sampler: Sampler
    learner: Learner
    total: int  # environment steps
    warmup: int
    replay_ratio: float
    discoveries: Sequence[SideLearner] = ()
    overlap: bool = False  # a step's updates are made while the environments take the next
    seconds: float = 0.0

    @property
    def steps(self) -> int:
        return self.collector.totals["steps"]

    def advance(self) -> dict[str, float]:
        """Step every environment, and make the updates that this earns. Return their figures."""
        started = time.perf_counter()
        progress = self.steps / self.total
        figures: dict[str, float] = {}
        if self.overlap:
            self.collector.step(progress, lambda: figures.update(self._learn(progress)))
        else:
            self.collector.step(progress)
            figures = self._learn(progress)
        self.actor.progress = self.steps / self.total
        self.seconds += time.perf_counter() - started
        return figures

    def _learn(self, progress: float) -> dict[str, float]:
        figures = {}
        earned = (self.steps - self._learning_starts()) * self.replay_ratio
        while (self.learner.updates + 1) * self.sampler.batch_size <= earned:
            figures = self.learner.update(self.sampler.sample(progress), progress)
        if self.discoveries and self.steps > self.warmup:
            figures |= self._discover(progress)
        return figures

    def _learning_starts(self) -> int:
        """While discovery searches and every reward is 0, the task has nothing to learn."""
        rewards = self.collector.rewards
        if self.discoveries and not rewards.usual:
            return max(self.warmup, rewards.first_signal or self.steps)
        return self.warmup

    def _discover(self, progress: float) -> dict[str, float]:
        own = self.collector.discovered_steps
        figures: dict[str, float] = {}
        for discovery in self.discoveries:
            steps = own + discovery.others_steps * (self.steps - own)
            earned = steps * self.replay_ratio / len(self.discoveries)
            while (discovery.learner.updates + 1) * self.sampler.batch_size <= earned:
                figures |= discovery.update(progress)
        return figures

    def state_dict(self) -> dict[str, Any]:
        parts = {"collector": self.collector.state_dict(), "learner": self.learner.state_dict()}
        if self.discoveries:
            parts["discovery"] = {each.name: each.state_dict() for each in self.discoveries}
        return parts | self.sampler.state_dict() | {"seconds": self.seconds}

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Return whether the environments are where they were."""
        self.learner.load_state_dict(state["learner"])
        self.sampler.load_state_dict(state)
        for discovery in self.discoveries:
            discovery.load_state_dict(state["discovery"][discovery.name])
        self.seconds = state["seconds"]
        return self.collector.load_state_dict(state["collector"])

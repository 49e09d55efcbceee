"""Acting and learning in turn, with no files and no reports."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qbeta_torch.agent.actor import Actor
from qbeta_torch.discovery.discovery import Discovery
from qbeta_torch.learning.learner import Learner
from qbeta_torch.replay.collector import Collector
from qbeta_torch.replay.logs import Logs
from qbeta_torch.replay.sampler import Sampler


@dataclass(eq=False)
class Loop:
    """Each turn steps every environment once, and then makes the updates that this has earned."""

    actor: Actor
    collector: Collector
    sampler: Sampler
    learner: Learner
    total: int  # environment steps
    warmup: int
    replay_ratio: float  # steps replayed for each step taken
    discoveries: Sequence[Discovery] = ()
    overlap: bool = False  # a step's updates are made while the environments take the next
    turns_per_round: int = 1  # updates wait this long, since they run faster back to back
    logs: Logs | None = None  # one of the sampler's sources
    seconds: float = 0.0

    @property
    def steps(self) -> int:
        return self.collector.tally.totals["steps"]

    def advance(self) -> dict[str, float]:
        """Take one turn, and return the metrics of its last updates."""
        started = time.perf_counter()
        progress = self.steps / self.total
        metrics: dict[str, float] = {}
        if self.overlap:
            self.collector.step(progress, lambda: metrics.update(self._learn(progress)))
        else:
            self.collector.step(progress)
            turns = self.steps // self.collector.env.size
            if turns % self.turns_per_round == 0 or self.steps >= self.total:
                metrics = self._learn(progress)
        self.actor.progress = self.steps / self.total
        self.seconds += time.perf_counter() - started
        return metrics

    def _learn(self, progress: float) -> dict[str, float]:
        metrics = {}
        earned = (self.steps - self._learning_starts()) * self.replay_ratio
        while (self.learner.updates + 1) * self.sampler.batch_size <= earned:
            batch = self.sampler.sample(progress)
            if guiding := self.collector.guiding:
                batch = guiding.weighed(batch, progress)
            metrics = self.learner.update(batch, progress)
        if self.discoveries and self.steps > self.warmup:
            metrics |= self._discover(progress)
        return metrics

    def _learning_starts(self) -> int:
        """While discovery searches and every reward is 0, the task has nothing to learn."""
        rewards = self.collector.rewards
        if self.discoveries and not self.collector.behaviour.context.informed:
            return max(self.warmup, rewards.first_nonzero or self.steps)
        return self.warmup

    def _discover(self, progress: float) -> dict[str, float]:
        metrics: dict[str, float] = {}
        for discovery in self.discoveries:
            for _ in range(discovery.option_learner.updates, self._updates_earned(discovery)):
                metrics |= discovery.update(progress)
        return metrics

    def _updates_earned(self, discovery: Discovery) -> int:
        own = self.collector.tally.discovered_steps
        steps = own + discovery.others_steps * (self.steps - own)
        return int(steps * self.replay_ratio / len(self.discoveries) // self.sampler.batch_size)

    def state_dict(self) -> dict[str, Any]:
        parts = {"collector": self.collector.state_dict(), "learner": self.learner.state_dict()}
        if self.discoveries:
            parts["discovery"] = {each.name: each.state_dict() for each in self.discoveries}
        if self.logs:
            parts["logs"] = self.logs.state_dict()
        return parts | self.sampler.state_dict() | {"seconds": self.seconds}

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Return whether the environments are where they were."""
        if self.logs:
            self.logs.load_state_dict(state["logs"])
        self.learner.load_state_dict(state["learner"])
        self.sampler.load_state_dict(state)
        for discovery in self.discoveries:
            discovery.load_state_dict(state["discovery"][discovery.name])
        self.seconds = state["seconds"]
        in_place = self.collector.load_state_dict(state["collector"])
        for discovery in self.discoveries:  # updates that were earned faster must leave no debt
            learner = discovery.option_learner
            learner.updates = min(learner.updates, self._updates_earned(discovery))
        return in_place

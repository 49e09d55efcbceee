"""Acting and learning in turn, with no files and no reports."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qbeta_torch.agent.actor import Actor
from qbeta_torch.discovery.discovery import Discovery
from qbeta_torch.learning.learner import Learner
from qbeta_torch.learning.second_core import SecondCore
from qbeta_torch.replay.collector import Collector
from qbeta_torch.replay.logs import Logs
from qbeta_torch.replay.records import Windows
from qbeta_torch.replay.sampler import Sampler


@dataclass(eq=False)
class Loop:
    """Each turn steps every environment once, and then makes the updates that this has earned."""

    actor: Actor
    collector: Collector
    sampler: Sampler
    learner: Learner | SecondCore
    total: int  # environment steps
    warmup: int
    replay_ratio: float  # steps replayed for each step taken
    discoveries: Sequence[Discovery] = ()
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
        self.collector.step(progress)
        turns, is_over = self.steps // self.collector.env.size, self.steps >= self.total
        if turns % self.turns_per_round == 0 or is_over:
            metrics = self._learn(progress)
        if is_over:  # a second core is a round ahead
            metrics |= self.learner.learn([], progress)
        self.actor.progress = self.steps / self.total
        self.seconds += time.perf_counter() - started
        return metrics

    def _learn(self, progress: float) -> dict[str, float]:
        earned = (self.steps - self._learning_starts()) * self.replay_ratio
        due = range(self.learner.updates, int(earned // self.sampler.batch_size))
        metrics = self.learner.learn((self._batch(progress) for _ in due), progress)
        if self.discoveries and self.steps > self.warmup:
            metrics |= self._discover(progress)
        return metrics

    def _batch(self, progress: float) -> Windows:
        batch, guiding = self.sampler.sample(progress), self.collector.guiding
        return guiding.weighed(batch, progress) if guiding else batch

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

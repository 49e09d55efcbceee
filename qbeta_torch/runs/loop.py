"""Acting and learning in turn, with no files and no reports."""

import math
import time
from typing import Any

from qbeta_torch.config.schema import Config
from qbeta_torch.domains.base import BatchedEnv
from qbeta_torch.learning.agent import Agent
from qbeta_torch.learning.balance import Balancer
from qbeta_torch.runs.assembly import build_collector, build_learner, generator
from qbeta_torch.runs.problem import Problem


class Loop:
    def __init__(self, config: Config, problem: Problem, agent: Agent, env: BatchedEnv) -> None:
        self.total = math.ceil(config.steps / config.num_envs) * config.num_envs
        self.seconds = 0.0
        self.collector = build_collector(config, problem, agent, env)
        self.learner = build_learner(config, agent)
        self._agent, self._settings = agent, config.learner
        self._windows = config.learner.batch_size // config.learner.window
        self._balancer = Balancer(config.learner.balance) if config.learner.balance else None
        self._rng = generator(config.seed, "sampling")

    @property
    def steps(self) -> int:
        return self.collector.totals["steps"]

    def advance(self) -> dict[str, float]:
        """One step in every environment, and the updates that it earns. Returns their figures."""
        started = time.perf_counter()
        settings, progress, figures = self._settings, self.steps / self.total, {}
        self.collector.step(progress)
        earned = (self.steps - settings.warmup) * settings.replay_ratio
        while (self.learner.updates + 1) * self._windows * settings.window <= earned:
            windows = self.collector.buffer.sample(
                self._windows, settings.window, self._rng, self._balancer
            )
            figures = self.learner.update(windows, progress)
        self._agent._progress = self.steps / self.total
        self.seconds += time.perf_counter() - started
        return figures

    def state_dict(self) -> dict[str, Any]:
        return {
            "collector": self.collector.state_dict(),
            "learner": self.learner.state_dict(),
            "balancer": self._balancer and self._balancer.state_dict(),
            "rng": self._rng.bit_generator.state,
            "seconds": self.seconds,
        }

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Return whether the environments are where they were."""
        self.learner.load_state_dict(state["learner"])
        if self._balancer:
            self._balancer.load_state_dict(state["balancer"])
        self._rng.bit_generator.state, self.seconds = state["rng"], state["seconds"]
        return self.collector.load_state_dict(state["collector"])

"""A run's counts of steps, decisions and episodes."""

from collections import Counter
from typing import Any

import numpy as np

from qbeta_torch.agent.choices import GUIDED
from qbeta_torch.domains.interface import StepResult


class Tally:
    """`totals` are sums over the whole run. Differences between readings give the logged means."""

    def __init__(self, envs: int, options: int) -> None:
        self.totals: Counter[str] = Counter(terminations=0)
        self.option_steps = np.zeros(options, np.int64)
        self.option_starts = np.zeros(options, np.int64)
        self.episode_length = np.zeros(envs, np.int64)
        self.episode_return = np.zeros(envs)

    @property
    def discovered_steps(self) -> int:
        return self.totals["steps"] - self.totals["guided_steps"] - int(self.option_steps.sum())

    def add(self, result: StepResult, running: np.ndarray, deciding: np.ndarray) -> None:
        self.totals["steps"] += len(running)
        self.totals["decisions"] += len(deciding)
        self.totals["guided_steps"] += int(np.count_nonzero(running == GUIDED))
        chosen = running[deciding]
        self.option_starts += np.bincount(chosen[chosen >= 0], minlength=len(self.option_steps))
        self.option_steps += np.bincount(running[running >= 0], minlength=len(self.option_steps))
        self.episode_return += result.reward if result.task_reward is None else result.task_reward
        self.episode_length += 1
        if len(envs := result.finished.nonzero()[0]):
            self.totals["episodes"] += len(envs)
            self.totals["return"] += self.episode_return[envs].sum().item()
            self.totals["length"] += self.episode_length[envs].sum().item()
            self.totals["terminations"] += int(np.count_nonzero(result.terminated))
            self.forget_episodes(envs)

    def forget_episodes(self, envs: np.ndarray) -> None:
        self.episode_return[envs] = self.episode_length[envs] = 0

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"totals": dict(self.totals)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.totals = Counter(state["totals"])
        for name in ("option_steps", "option_starts", "episode_length", "episode_return"):
            getattr(self, name)[:] = state[name]

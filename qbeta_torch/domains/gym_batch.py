"""Instances of a Gymnasium environment that step together, in this process or in their own."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from qbeta_torch.domains.conventions import MASK, SUCCESS_KEYS, TASK_REWARD
from qbeta_torch.domains.interface import BatchedEnv, Domain, StepResult
from qbeta_torch.domains.seeding import seed_shared, shared_kept
from qbeta_torch.domains.spaces import Observations, checksum, take
from qbeta_torch.domains.workers import Workers, become_a_worker

NO_RESET = -1
MAX_JOURNAL_STEPS, MAX_JOURNAL_TURNS, MAX_REPLAY_SECONDS = 1_000_000, 100_000, 300


class _Instance(gym.Wrapper[Any, Any, Any, Any]):
    """Restores an episode from its seed and actions, since pickling loses some environments."""

    episode_to_replay: tuple[int, list[Any]]

    def __init__(self, make: Callable[[], gym.Env[Any, Any]], owner_pid: int) -> None:
        self._is_worker = os.getpid() != owner_pid
        if self._is_worker:
            become_a_worker()
        super().__init__(make())
        self._first_seed: int | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        assert seed is not None
        seed_shared(seed)
        if self._is_worker:  # in the run's own process, this generator is the learner's
            torch.default_generator.manual_seed(seed)
        self._answer = self.env.reset(seed=seed)  # the options are the vector environment's own
        self._first_seed = seed if self._first_seed is None else self._first_seed
        return self._answer

    def replay(self) -> tuple[Any, dict[str, Any]]:
        """It follows the first reset."""
        seed, actions = self.episode_to_replay
        observation, info = self._answer if seed == self._first_seed else self.reset(seed=seed)
        for action in actions:
            observation, _, terminated, truncated, info = self.step(action)
            if terminated or truncated:  # it ran otherwise the first time; the caller will see
                return self.reset(seed=seed)
        return observation, info


@dataclass
class _Journal:
    """All that a batch was told since it opened."""

    actions: list[np.ndarray] = field(default_factory=list)  # of each turn
    checksums: list[int] = field(default_factory=list)  # of what each turn gave
    reset_turns: list[int] = field(default_factory=list)
    reset_seeds: list[np.ndarray] = field(default_factory=list)  # for each instance, or NO_RESET


class GymBatch(BatchedEnv):
    """Gymnasium's vector environment, which here never resets itself. It opens when first used."""

    def __init__(
        self, domain: Domain, make: Callable[[], gym.Env[Any, Any]], size: int, processes: bool
    ) -> None:
        self.size = size
        self._domain, self._actions = domain, domain.actions
        self._make, self._processes = make, processes
        self._resources = ExitStack()
        self._envs: Any = None
        self._observations: Observations = None
        self._first_seeds, self._seeds = np.zeros((2, size), np.int64)
        self._history: list[list[Any]] = [[] for _ in range(size)]  # of the running episodes
        self._journal: _Journal | None = None

    @property
    def observations(self) -> Observations:
        return self._observations

    def reset(self, where: np.ndarray, rng: np.random.Generator) -> None:
        seeds = np.full(self.size, NO_RESET)
        seeds[where] = rng.integers(2**31, size=int(where.sum()))
        self._reset(seeds)

    def _open(self, seeds: np.ndarray) -> None:
        self._resources.enter_context(shared_kept())
        makers = [partial(_Instance, self._make, os.getpid())] * self.size
        kind: Any = Workers if self._processes else SyncVectorEnv
        self._envs = kind(makers, autoreset_mode=AutoresetMode.DISABLED)
        self._resources.callback(self._envs.close)
        self._first_seeds, self._journal = seeds.copy(), _Journal()
        every_action = np.tile(self._actions.exists, (self.size, 1))
        self.action_masks = every_action if self._domain.has_masks else None

    def _reset(self, seeds: np.ndarray) -> None:
        if self._envs is None:
            self._open(seeds)
        where = seeds != NO_RESET
        self._seeds[where] = seeds[where]
        for row in np.flatnonzero(where):
            self._history[row] = []
        if self._journal:
            self._journal.reset_turns.append(len(self._journal.actions))
            self._journal.reset_seeds.append(seeds)
        self._observations, info = self._envs.reset(
            seed=self._seeds.tolist(), options={"reset_mask": where.copy()}
        )
        self._update_masks(info, where)

    def step(self, actions: np.ndarray) -> StepResult:
        answer = self._envs.step(self._actions.to_env(actions))
        for history, action in zip(self._history, actions.tolist(), strict=True):
            history.append(action)
        self._observations, reward, terminated, truncated, info = answer
        if journal := self._journal:
            journal.actions.append(actions.copy())
            journal.checksums.append(checksum(answer[:4]))
            if len(journal.actions) > min(MAX_JOURNAL_STEPS / self.size, MAX_JOURNAL_TURNS):
                self._journal = None
        self._update_masks(info, np.ones(self.size, bool))
        key = SUCCESS_KEYS[0]
        success = np.where(info[f"_{key}"], info[key], np.nan) if key in info else None
        cut = truncated & ~terminated
        return StepResult(reward, terminated, cut, info.get(TASK_REWARD), success)

    def _update_masks(self, info: dict[str, Any], where: np.ndarray) -> None:
        """An instance that gave no mask this time allows every action."""
        if self.action_masks is None and MASK not in info:
            return
        shape = (self.size, self._actions.width)
        masks = (
            np.full(shape, self._actions.exists)
            if self.action_masks is None
            else self.action_masks.copy()
        )
        masks[where] = self._actions.exists
        if MASK in info:
            given = info[f"_{MASK}"]
            masks[given] = info[MASK][given]
        self.action_masks = masks

    def state_dict(self) -> dict[str, Any]:
        dtype, shape = self._actions.empty(0).dtype, self._actions.empty(0).shape[1:]
        return {
            "first_seeds": self._first_seeds,
            "seeds": self._seeds,
            "actions": [np.array(a, dtype).reshape(len(a), *shape) for a in self._history],
            "journal": self._journal and {k: np.array(v) for k, v in vars(self._journal).items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Replay the running episodes on new instances, or all episodes where they matter."""
        self.close()
        stored = state["journal"]
        journal = stored and _Journal(**{name: list(rows) for name, rows in stored.items()})
        if journal and not all(self._domain.independence):
            if self._replay_all(journal):
                return
            self.close()
        self._replay_episodes(state)
        self._journal = journal

    def _replay_all(self, journal: _Journal) -> bool:
        """Return whether it went as it did the first time, and soon enough."""
        resets = list(zip(journal.reset_turns, journal.reset_seeds, strict=True))[::-1]
        deadline = time.monotonic() + MAX_REPLAY_SECONDS
        for turn in range(len(journal.actions) + 1):
            while resets and resets[-1][0] == turn:
                self._reset(resets.pop()[1])
            if turn < len(journal.actions):
                self.step(journal.actions[turn])
                assert self._journal
                differs = self._journal.checksums[turn] != journal.checksums[turn]
                if differs or time.monotonic() > deadline:
                    return False
        return True

    def _replay_episodes(self, state: dict[str, Any]) -> None:
        self._reset(state["first_seeds"])  # an environment may keep what its first seed decided
        self._seeds[:] = state["seeds"]
        self._history = [actions.tolist() for actions in state["actions"]]
        episodes = [
            (int(seed), [take(self._actions.to_env(action[None]), 0) for action in actions])
            for seed, actions in zip(self._seeds, state["actions"], strict=True)
        ]
        self._envs.set_attr("episode_to_replay", episodes)
        observations, infos = zip(*self._envs.call("replay"), strict=True)
        space = self._domain.observation_space
        batch: Observations = create_empty_array(space, self.size)
        self._observations = concatenate(space, observations, batch)
        if self.action_masks is not None or any(MASK in info for info in infos):
            every_action = self._actions.exists
            self.action_masks = np.array([i.get(MASK, every_action) for i in infos], bool)

    def close(self) -> None:
        self._envs = None
        self._resources.close()

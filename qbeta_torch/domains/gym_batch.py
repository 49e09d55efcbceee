"""Instances of a Gymnasium environment that step together, in this process or in their own."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from qbeta_torch.domains.conventions import MASK, SUCCESS_KEYS, TASK_REWARD
from qbeta_torch.domains.interface import BatchedEnv, Domain, StepResult
from qbeta_torch.domains.spaces import Observations
from qbeta_torch.domains.workers import become_a_worker, death_among, end_all


class _Replayable(gym.Wrapper[Any, Any, Any, Any]):
    """Restores an episode from its seed and actions, since pickling loses some environments."""

    episode_to_replay: tuple[int, list[Any]] | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self.env.reset(seed=seed)  # the options are the vector environment's own

    def replay(self) -> tuple[Any, dict[str, Any]]:
        assert self.episode_to_replay is not None
        seed, actions = self.episode_to_replay
        observation, info = self.reset(seed=seed)
        for action in actions:
            observation, _, terminated, truncated, info = self.step(action)
            if terminated or truncated:  # it ran otherwise the first time; the caller will see
                return self.reset(seed=seed)
        return observation, info


def _make_copy(make: Callable[[], gym.Env[Any, Any]], owner_pid: int) -> _Replayable:
    if os.getpid() != owner_pid:
        become_a_worker()
    return _Replayable(make())


class GymBatch(BatchedEnv):
    """Gymnasium's vector environment, which here never resets itself."""

    def __init__(
        self, domain: Domain, make: Callable[[], gym.Env[Any, Any]], size: int, processes: bool
    ) -> None:
        self.size = size
        self._space = domain.observation_space
        self._actions = domain.actions
        self._envs: Any = (AsyncVectorEnv if processes else SyncVectorEnv)(
            [partial(_make_copy, make, os.getpid())] * size,
            autoreset_mode=AutoresetMode.DISABLED,
        )
        self._workers = getattr(self._envs, "processes", [])
        self._interrupted = False
        self._observations: Observations = None
        self._seeds = np.zeros(size, np.int64)
        self._history: list[list[Any]] = [[] for _ in range(size)]

    @property
    def observations(self) -> Observations:
        return self._observations

    def reset(self, where: np.ndarray, rng: np.random.Generator) -> None:
        self._seeds[where] = rng.integers(2**31, size=int(where.sum()))
        for row in np.flatnonzero(where):
            self._history[row] = []
        with self._watching_workers():
            self._observations, info = self._envs.reset(
                seed=[*self._seeds.tolist()], options={"reset_mask": where.copy()}
            )
        self._update_masks(info, where)

    def step(self, actions: np.ndarray) -> StepResult:
        with self._watching_workers():
            return self._stepped(actions, *self._envs.step(self._actions.to_env(actions)))

    def step_during(self, actions: np.ndarray, work: Callable[[], None]) -> StepResult:
        if not self._workers:
            return super().step_during(actions, work)
        with self._watching_workers():
            self._envs.step_async(self._actions.to_env(actions))
            work()
            return self._stepped(actions, *self._envs.step_wait())

    def _stepped(self, actions: np.ndarray, *answer: Any) -> StepResult:
        for history, action in zip(self._history, actions.tolist(), strict=True):
            history.append(action)
        self._observations, reward, terminated, truncated, info = answer
        self._update_masks(info, np.ones(self.size, bool))
        key = SUCCESS_KEYS[0]
        success = np.where(info[f"_{key}"], info[key], np.nan) if key in info else None
        cut = truncated & ~terminated
        return StepResult(reward, terminated, cut, info.get(TASK_REWARD), success)

    def _update_masks(self, info: dict[str, Any], where: np.ndarray) -> None:
        """A copy that gave no mask this time allows every action."""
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
            "seeds": self._seeds,
            "actions": [np.array(a, dtype).reshape(len(a), *shape) for a in self._history],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._seeds[:] = state["seeds"]
        self._history = [actions.tolist() for actions in state["actions"]]
        episodes = [
            (int(seed), list(self._actions.to_env(actions)))
            for seed, actions in zip(self._seeds, state["actions"], strict=True)
        ]
        with self._watching_workers():
            if self._observations is None:  # Gymnasium must have seen a whole reset
                self._envs.reset(seed=self._seeds.tolist())
            self._envs.set_attr("episode_to_replay", episodes)
            observations, infos = zip(*self._envs.call("replay"), strict=True)
        batch: Observations = create_empty_array(self._space, self.size)
        self._observations = concatenate(self._space, observations, batch)
        self.action_masks = None
        if any(MASK in info for info in infos):
            every_action = self._actions.exists
            self.action_masks = np.array([i.get(MASK, every_action) for i in infos], bool)

    @contextmanager
    def _watching_workers(self) -> Iterator[None]:
        self._interrupted = True
        try:
            yield
        except (EOFError, ConnectionError) as error:
            if not self._workers:
                raise
            raise death_among(self._workers, "domain.processes") from error
        self._interrupted = False

    def close(self) -> None:
        """Gymnasium would wait for ever on workers that are dead, or in the middle of a call."""
        if self._envs.closed:
            return
        if not self._workers:
            self._envs.close()
            return
        for pipe in [] if self._interrupted else self._envs.parent_pipes:
            with suppress(OSError):
                pipe.send(("close", None))
        end_all(self._workers, patiently=not self._interrupted)
        self._envs.closed = True

"""Any Gymnasium environment as a domain."""

import logging
import os
import signal
import sys
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array
from gymnasium.wrappers import TimeLimit

from qbeta_torch.domains.base import BatchedEnv, Domain, StepResult
from qbeta_torch.domains.probe import probe
from qbeta_torch.domains.spaces import Actions, Observations
from qbeta_torch.errors import InputError, brief

log = logging.getLogger(__name__)

DEFAULT_TIME_LIMIT = 1000

EnvFactory = Callable[..., gym.Env[Any, Any]]


class GymDomain(Domain):
    evaluation_copies = 16

    def __init__(
        self, factory: EnvFactory, time_limit: int | None = None, processes: bool = False
    ) -> None:
        self._factory = factory
        self._processes = processes
        self._replaces_limits = time_limit is not None
        env = factory()
        if not isinstance(env, gym.Env):
            raise InputError(f"The environment factory returned {brief(env)}, not a gymnasium.Env.")
        with closing(env), closing(factory()) as second:
            if second.unwrapped is env.unwrapped:
                raise InputError("The environment factory must make a new environment each time.")
            probe(env)
            self.observation_space, self.action_space = env.observation_space, env.action_space
            own_limit = min((limit._max_episode_steps for limit in _limits(env)), default=None)
        self.time_limit = time_limit or own_limit or DEFAULT_TIME_LIMIT
        if not (time_limit or own_limit):
            log.warning(
                "The environment declares no time limit, so episodes are cut after %d steps. "
                "domain.time_limit changes that.",
                self.time_limit,
            )

    def batched(self, size: int) -> BatchedEnv:
        return GymBatch(self, size, self._processes)

    def single(self, render: bool = False) -> gym.Env[Any, Any]:
        env = self._factory()
        if render and env.render_mode != "rgb_array":
            env.close()
            try:
                env = self._factory(render_mode="rgb_array")
            except TypeError:
                raise InputError(
                    "A video needs an environment factory that takes render_mode='rgb_array'."
                ) from None
        for limit in _limits(env) if self._replaces_limits else ():
            limit._max_episode_steps = sys.maxsize  # under a frame skip it counts other steps
        return TimeLimit(env, self.time_limit)


def _limits(env: gym.Env[Any, Any]) -> list[TimeLimit[Any, Any]]:
    if not isinstance(env, gym.Wrapper):
        return []
    return ([env] if isinstance(env, TimeLimit) else []) + _limits(env.env)


def make_registered(env_id: str, **kwargs: Any) -> gym.Env[Any, Any]:
    """`gymnasium.make`, with its failures told as a user's mistake."""
    try:
        return gym.make(env_id, disable_env_checker=True, **kwargs)
    except Exception as error:
        given = f" with domain.kwargs={kwargs}" if kwargs else ""
        raise InputError(f"Cannot make domain.id={env_id}{given}: {error}") from error


class _Replayable(gym.Wrapper[Any, Any, Any, Any]):
    """Restores an episode from its seed and actions, since pickling loses some environments."""

    episode_to_replay: tuple[int, list[Any]] | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed)
        return observation, _mask_only(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, _mask_only(info)

    def replay(self) -> tuple[Any, dict[str, Any]]:
        assert self.episode_to_replay is not None
        seed, actions = self.episode_to_replay
        observation, info = self.reset(seed=seed)
        for action in actions:
            observation, _, terminated, truncated, info = self.step(action)
            if terminated or truncated:  # it ran otherwise the first time; the caller will see
                return self.reset(seed=seed)
        return observation, info


def _mask_only(info: dict[str, Any]) -> dict[str, Any]:
    """Drop the rest of `info`: merging it across copies is slow and can fail on ragged values."""
    return {"action_mask": np.asarray(info["action_mask"])} if "action_mask" in info else {}


def _make_copy(domain: Domain, owner_pid: int) -> _Replayable:
    if os.getpid() != owner_pid:
        # These signals reach the whole process group, and the run needs its workers to stop well.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    return _Replayable(domain.single())


class GymBatch(BatchedEnv):
    def __init__(self, domain: Domain, size: int, processes: bool = False) -> None:
        self.size = size
        self._space = domain.observation_space
        self._actions = Actions(domain.action_space)
        self._envs = (AsyncVectorEnv if processes else SyncVectorEnv)(
            [partial(_make_copy, domain, os.getpid())] * size,
            autoreset_mode=AutoresetMode.DISABLED,
        )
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
        self._observations, info = self._envs.reset(
            seed=[*self._seeds.tolist()], options={"reset_mask": where.copy()}
        )
        self._update_masks(info, where)

    def step(self, actions: np.ndarray) -> StepResult:
        for history, action in zip(self._history, actions.tolist(), strict=True):
            history.append(action)
        self._observations, reward, terminated, truncated, info = self._envs.step(
            self._actions.to_env(actions)
        )
        self._update_masks(info, np.ones(self.size, bool))
        return StepResult(reward, terminated, truncated & ~terminated)

    def _update_masks(self, info: dict[str, Any], where: np.ndarray) -> None:
        """A copy that gave no mask this time allows every action."""
        if self.action_masks is None and "action_mask" not in info:
            return
        shape = (self.size, self._actions.count)
        masks = np.ones(shape, bool) if self.action_masks is None else self.action_masks.copy()
        masks[where] = True
        if "action_mask" in info:
            if info["action_mask"].shape != shape:
                raise InputError(
                    f"info['action_mask'] has shape {info['action_mask'].shape[1:]}. Expected one "
                    f"flag for each action of {self._actions.space}."
                )
            given = info["_action_mask"]
            masks[given] = info["action_mask"][given]
        self.action_masks = masks

    def state_dict(self) -> dict[str, Any]:
        dtype = self._actions.empty(0).dtype
        return {"seeds": self._seeds, "actions": [np.array(a, dtype) for a in self._history]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._seeds[:] = state["seeds"]
        self._history = [actions.tolist() for actions in state["actions"]]
        episodes = [
            (int(seed), list(self._actions.to_env(actions)))
            for seed, actions in zip(self._seeds, state["actions"], strict=True)
        ]
        self._envs.set_attr("episode_to_replay", episodes)
        observations, infos = zip(*self._envs.call("replay"), strict=True)
        batch: Observations = create_empty_array(self._space, self.size)
        self._observations = concatenate(self._space, observations, batch)
        self.action_masks = None
        if any(infos):
            every_action = np.ones(self._actions.count)
            self.action_masks = np.array([i.get("action_mask", every_action) for i in infos], bool)

    def close(self) -> None:
        self._envs.close()

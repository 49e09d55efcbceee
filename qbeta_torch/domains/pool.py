"""EnvPool as the engine: its own C++ versions of well-known environments."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import create_empty_array

from qbeta_torch.domains.conventions import MASK, SUCCESS_KEYS, playable
from qbeta_torch.domains.interface import BatchedEnv, Domain, StepResult
from qbeta_torch.domains.packages import require_package
from qbeta_torch.domains.pool_endings import REWARD, STUCK, UNFAITHFUL, Endings
from qbeta_torch.domains.spaces import Observations, follow, leaves, take
from qbeta_torch.domains.text import TextBytes
from qbeta_torch.errors import InputError, brief

MASK_KEYS = (MASK, "legal_action_mask")
OWN_SETTINGS = ("num_envs", "batch_size", "seed", "env_seed", "max_num_players")  # a run sets these


@cache
def imported_envpool() -> Any:
    """EnvPool carries its own libEGL, and MuJoCo draws only if the system's was loaded first."""
    with suppress(OSError):
        ctypes.CDLL("libEGL.so.1", ctypes.RTLD_GLOBAL)
    return require_package("envpool", "envpool", "domain.engine=envpool")


@dataclass(frozen=True)
class PoolTask:
    """One of EnvPool's tasks, with its settings."""

    id: str
    settings: dict[str, Any]
    clip_rewards: bool = False  # in training
    time_limit: int | None = None  # in the place of its own

    def spec(self) -> Any:
        if taken := [key for key in OWN_SETTINGS if key in self.settings]:
            raise InputError(f"domain.kwargs.{taken[0]} is set by the run, from num_envs and seed.")
        with self._refusing():
            return imported_envpool().make_spec(self.id, **self.settings)

    def make(self, **more: Any) -> Any:
        with self._refusing():
            settings = {"num_threads": 1} | self.settings | more
            return imported_envpool().make(self.id, "gymnasium", **settings)

    def endings(self, limit: int) -> Endings:
        family = imported_envpool().registration.registry.specs[self.id][0]
        own = self.spec().config.max_episode_steps
        return Endings(self.id, family, own, limit, is_stated=self.time_limit is not None)

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # such as a library or a file that the task needs
            given = f" with domain.kwargs={self.settings}" if self.settings else ""
            reason = brief(error, 400)
            raise InputError(f"EnvPool cannot make {self.id}{given}: {reason}") from None

    def require_like(self, domain: Domain) -> None:
        envpool = imported_envpool()
        if self.id not in envpool.list_all_envs():
            raise InputError(f"EnvPool does not have {self.id}.")
        for prefix, fault in UNFAITHFUL.items():
            if self.id.startswith(prefix):
                raise InputError(f"EnvPool's {self.id} is another task: {fault}.")
        spec = self.spec()
        ours, theirs = domain.observation_space, spec.gymnasium_observation_space
        pairs = [(domain.action_space, spec.gymnasium_action_space)]
        pairs += (
            [(ours[k], theirs[k]) for k in ours if not isinstance(ours[k], TextBytes)]
            if isinstance(ours, spaces.Dict)
            else [(ours, theirs)]
        )
        if any((a.shape, getattr(a, "n", 0)) != (b.shape, getattr(b, "n", 0)) for a, b in pairs):
            raise InputError(f"EnvPool's {self.id} has other spaces.")


class PoolBatch(BatchedEnv):
    """A pool is seeded once and cannot be copied, so it is restored by repeating each environment's
    resets and its current episode. That is exact where only resets draw random numbers.
    """

    def __init__(self, domain: Domain, task: PoolTask, size: int, training: bool) -> None:
        self.size = size
        self._space = domain.observation_space
        self._actions = domain.actions
        self._task, self._clips = task, training and task.clip_rewards
        self._endings = task.endings(domain.patience or domain.time_limit)
        self._pool: Any = None
        self._seed = 0
        self._envs = np.arange(size, dtype=np.int32)
        self._resets = np.zeros(size, np.int64)
        self._elapsed = np.zeros(size, np.int64)
        self._history = self._actions.empty(size)[None]  # [steps of the episode, envs]
        self._arrays: Observations = create_empty_array(self._space, size)
        self._leaves = list(leaves(self._space))
        self._success: np.ndarray | None = None
        self._stuck = np.zeros(size, bool)  # the mask allows nothing

    @property
    def observations(self) -> Observations:
        return take(self._arrays, self._envs)  # which copies them

    def reset(self, where: np.ndarray, rng: np.random.Generator) -> None:
        if self._pool is None:
            self._open(int(rng.integers(2**30)))
        self._reset(self._envs[where])
        self._resets += where
        self._elapsed[where] = 0

    def step(self, actions: np.ndarray) -> StepResult:
        self._pool.send(self._actions.to_env(actions), self._envs)
        self._history[self._elapsed, self._envs] = actions
        self._elapsed += 1
        if self._elapsed.max() == len(self._history):
            self._history = np.concatenate([self._history, self._history])
        reward, terminated, truncated, info = self._receive()
        info[REWARD], info[STUCK] = reward, self._stuck
        terminated, truncated = self._endings.told_apart(terminated, truncated, self._elapsed, info)
        paid, task_reward = (reward.clip(-1, 1), reward) if self._clips else (reward, None)
        return StepResult(paid, terminated, truncated, task_reward, self._success)

    def render(self) -> np.ndarray:
        """Draw the first environment."""
        # The Control Suite's default camera stands still, and its first one follows the body.
        camera = 0 if type(self._pool).__name__.startswith("Dmc") else None
        return np.asarray(self._pool.render(camera_id=camera)[0])

    def _open(self, seed: int) -> None:
        self.close()
        self._seed = seed
        self._pool = self._task.make(num_envs=self.size, seed=seed, **self._endings.settings)

    def _reset(self, envs: np.ndarray) -> None:
        observations, info = self._pool.reset(envs)
        self._keep(observations, info)

    def _receive(self) -> list[Any]:
        observations, *results, info = self._pool.recv()
        self._keep(observations, info)
        order = info["env_id"].argsort()  # rows may come back in any order
        said = [info[key][order] for key in SUCCESS_KEYS if key in info]
        self._success = (said[0] != 0).astype(float) if said else None
        told = {key: info[key][order] for key in self._endings.keys if key in info}
        return [*(result[order] for result in results), told]

    def _keep(self, observations: Any, info: dict[str, Any]) -> None:
        envs = info["env_id"]
        for path, space in self._leaves:
            rows = follow(observations, path)  # EnvPool pads text to a length of its own
            place = (envs, slice(rows.shape[1])) if isinstance(space, TextBytes) else envs
            follow(self._arrays, path)[place] = rows
        sources = (info, observations if isinstance(observations, dict) else {})
        for masks in [source[key] for source in sources for key in MASK_KEYS if key in source][:1]:
            if self.action_masks is None:
                self.action_masks = np.tile(self._actions.exists, (self.size, 1))
            self.action_masks = self.action_masks.copy()
            self._stuck[envs] = ~masks.reshape(len(envs), -1).any(1)
            self.action_masks[envs] = [
                playable(self._actions.mask(m, "EnvPool's mask", False), self._actions, True)
                for m in masks
            ]

    def state_dict(self) -> dict[str, Any]:
        steps = np.arange(self._elapsed.max() + 1)[:, None]
        history = self._history[steps, self._envs]
        history[steps >= self._elapsed] = 0
        return {
            "pool_seed": self._seed,
            "resets": self._resets,
            "elapsed": self._elapsed,
            "history": history,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._open(state["pool_seed"])
        self._resets[:], self._elapsed[:] = state["resets"], state["elapsed"]
        self._history = state["history"].copy()  # it has a row to spare
        for count in range(self._resets.max()):
            self._reset(self._envs[self._resets > count])
        for step in range(self._elapsed.max()):
            envs = self._envs[self._elapsed > step]
            self._pool.send(self._actions.to_env(self._history[step, envs]), envs)
            self._receive()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()
            self._pool = None

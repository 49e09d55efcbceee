"""A task that only EnvPool has, such as those of dm_control."""

import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from qbeta_torch.domains.conventions import MASK
from qbeta_torch.domains.interface import NOMINAL_LIMIT, PATIENCE, Domain
from qbeta_torch.domains.pool import PoolBatch, PoolTask
from qbeta_torch.domains.pool_endings import UNLIMITED
from qbeta_torch.domains.spaces import take
from qbeta_torch.errors import InputError

PICTURE = {"render_mode": "rgb_array", "render_width": 320, "render_height": 240}
TRY_TO_DRAW = (
    "import sys; from qbeta_torch.domains.pool import imported_envpool; "
    "e = imported_envpool().make(sys.argv[1], 'gymnasium', render_mode='rgb_array'); "
    "e.reset(); e.render()"
)


class PoolDomain(Domain):
    """The task's settings are EnvPool's own."""

    renders = False  # it depends on the task and the machine

    def __init__(self, task: PoolTask, action_levels: int | None) -> None:
        spec = task.spec()
        if spec.config.max_num_players > 1:
            raise InputError(f"EnvPool's {task.id} has several players. Expected one.")
        self.pool, self.registered_id, self.action_levels = task, task.id, action_levels
        self.observation_space = spec.gymnasium_observation_space
        self.action_space = spec.gymnasium_action_space
        self.engine_note = f"EnvPool steps the environments, with its own {task.id}."
        self.time_limit = task.time_limit or spec.config.max_episode_steps
        if not 0 < self.time_limit < UNLIMITED:
            self.time_limit, self.patience = NOMINAL_LIMIT, PATIENCE
        with closing(self.batched(1)) as env:
            env.reset(np.ones(1, bool), np.random.default_rng(0))
            self.has_masks = env.action_masks is not None

    @property
    def evaluation_copies(self) -> int:
        return 128

    def batched(self, size: int) -> PoolBatch:
        return PoolBatch(self, self.pool, size, training=False)

    def single(self, render: bool = False) -> gym.Env[Any, Any]:
        if render:
            self._require_pictures()
        task = replace(self.pool, settings=self.pool.settings | PICTURE) if render else self.pool
        return _PoolEnv(self, PoolBatch(self, task, 1, training=False))

    def _require_pictures(self) -> None:
        """Without OpenGL, MuJoCo ends the whole process, so another process tries first."""
        command = [sys.executable, "-c", TRY_TO_DRAW, self.pool.id]
        tried = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        if tried.returncode:
            reason = (tried.stderr.strip() or tried.stdout.strip() or "?").splitlines()[-1]
            raise InputError(
                f"EnvPool cannot draw {self.pool.id} here ({reason}). Not all of its tasks have "
                "pictures, and MuJoCo's need OpenGL: on Debian, libegl1 and libgl1-mesa-dri."
            )


class _PoolEnv(gym.Env[Any, Any]):
    """The Gymnasium face of a pool of size one."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 40}  # noqa: RUF012

    def __init__(self, domain: Domain, batch: PoolBatch) -> None:
        self.observation_space, self.action_space = domain.observation_space, domain.action_space
        self._batch, self._actions = batch, domain.actions

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None:  # a pool takes its seed when it opens
            self._batch.close()
        self._batch.reset(np.ones(1, bool), self.np_random)
        return take(self._batch.observations, 0), self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        result = self._batch.step(np.array([self._actions.from_env(action)]))
        ends = bool(result.terminated[0]), bool(result.truncated[0])
        return take(self._batch.observations, 0), float(result.reward[0]), *ends, self._info()

    def _info(self) -> dict[str, Any]:
        return {} if (masks := self._batch.action_masks) is None else {MASK: masks[0]}

    def render(self) -> Any:
        return self._batch.render()

    def close(self) -> None:
        self._batch.close()

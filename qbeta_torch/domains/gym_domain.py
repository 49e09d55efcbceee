"""Any Gymnasium environment as a domain."""

import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit

from qbeta_torch.domains.background import Background
from qbeta_torch.domains.conventions import Conventional, TaskReward, mask_method, text_entries
from qbeta_torch.domains.gym_batch import GymBatch
from qbeta_torch.domains.interface import BatchedEnv, Domain
from qbeta_torch.domains.packages import comes_from
from qbeta_torch.domains.pool import PoolBatch, PoolTask
from qbeta_torch.domains.probe import has_one_mission, probe
from qbeta_torch.errors import InputError, brief

log = logging.getLogger(__name__)

DEFAULT_TIME_LIMIT = 1000
# Where environments that cut their own episodes keep the limit.
LIMIT_NAMES = (
    "max_steps",
    "max_episode_steps",
    "_max_episode_steps",
    "max_episode_length",
    "horizon",
)

EnvFactory = Callable[..., gym.Env[Any, Any]]
Wrapper = Callable[[gym.Env[Any, Any]], gym.Env[Any, Any]]


class GymDomain(Domain):
    """Makes environments from a factory, with their wrappers and a time limit."""

    evaluation_copies = 16
    move_names: Sequence[str]  # if a preset knows what the actions are
    pool: PoolTask | None = None  # if EnvPool steps the environments

    def __init__(
        self,
        factory: EnvFactory,
        time_limit: int | None = None,
        processes: bool = False,
        wrappers: Sequence[Wrapper] = (),
        training_wrappers: Sequence[Wrapper] = (),
        overlap: bool = False,
        action_levels: int | None = None,
        reads_text: bool = False,
    ) -> None:
        self.action_levels = action_levels
        self._factory, self._wrappers = factory, wrappers
        self._training_wrappers = training_wrappers
        self._processes, self._overlap = processes, overlap
        self._replaces_limits = time_limit is not None
        self.changes_rewards = bool(training_wrappers)
        with closing(self._make()) as earlier:
            pass  # a device may allow only one at a time
        with closing(self._make()) as env:
            if earlier.unwrapped is env.unwrapped:
                raise InputError("The environment factory must make a new environment each time.")
            _warn_of_running_statistics(env)
            self.renders = "rgb_array" in (env.metadata.get("render_modes") or ())
            self.is_minigrid = comes_from(env, "minigrid")
            constant = has_one_mission(env)
            found = probe(env, action_levels, reads_text and not constant)
            self.observation_space, self.hints, self.has_masks = found
            self.action_space = env.action_space
            self.registered_id = spec.id if (spec := env.unwrapped.spec) else None
            self.joined_masks = mask_method(env) is not None
            self.notices = [
                f"{name} is text, which the agent does not see."
                for name in text_entries(env.observation_space)
                if not (reads_text or constant)
            ]
            wrapped = min((limit._max_episode_steps for limit in _limits(env)), default=None)
            self.own_limit = _inner_limit(env)  # BabyAI sets it at a reset
            self.inner_limit = None if time_limit or wrapped else self.own_limit
        # The environment cuts episodes at its inner limit itself, so this is only a safeguard.
        self.time_limit = time_limit or wrapped or max(self.inner_limit or 0, DEFAULT_TIME_LIMIT)
        if not (time_limit or wrapped or self.inner_limit):
            log.warning(
                "The environment declares no time limit, so episodes are cut after %d steps. "
                "domain.time_limit changes that.",
                self.time_limit,
            )

    @property
    def longest_episode(self) -> int:
        return self.inner_limit or self.time_limit

    def use_pool(self, task: PoolTask) -> None:
        task.require_like(self)
        self.pool, self.evaluation_copies = task, 128
        self.engine_note = f"EnvPool steps the environments, with its own {task.id}."

    def batched(self, size: int, training: bool = False) -> BatchedEnv:
        if self.pool:
            return PoolBatch(self, self.pool, size, training)
        return GymBatch(self, partial(self.single, training=training), size, self._processes)

    def for_training(self, size: int) -> BatchedEnv:
        if self._overlap and not (self.pool or self._processes):  # those have their own workers
            return Background(partial(self.batched, size, training=True), size)
        return self.batched(size, training=True)

    def single(self, render: bool = False, training: bool = False) -> gym.Env[Any, Any]:
        env = self._make()
        if render and env.render_mode != "rgb_array":
            env.close()
            try:
                with warnings.catch_warnings():  # the error below says it more plainly
                    warnings.filterwarnings("ignore", ".*not in the possible render_modes")
                    env = self._make(render_mode="rgb_array")
            except (TypeError, InputError) as error:
                if isinstance(error, InputError) and not isinstance(error.__cause__, TypeError):
                    raise
                raise InputError(
                    "A video needs an environment, or its factory, that takes render_mode="
                    "'rgb_array' and has a render method. Nothing else needs one."
                ) from None
        for limit in _limits(env) if self._replaces_limits else ():
            limit._max_episode_steps = sys.maxsize  # under a frame skip it counts other steps
        env = TimeLimit(env, self.time_limit)
        if not (training and self._training_wrappers):
            return Conventional(env, self.observation_space, self.actions)
        task = TaskReward(env)
        env = _wrapped(task, self._training_wrappers, "domain.training_wrappers")
        if (env.observation_space, env.action_space) != (task.observation_space, task.action_space):
            raise InputError(
                "domain.training_wrappers changed the spaces, so the agent could not be evaluated "
                "without them. Such wrappers go in domain.wrappers."
            )
        return Conventional(env, self.observation_space, self.actions, task)

    def _make(self, **kwargs: Any) -> gym.Env[Any, Any]:
        env = self._factory(**kwargs)
        if not isinstance(env, gym.Env):
            raise InputError(f"The environment factory returned {brief(env)}, not a gymnasium.Env.")
        return _wrapped(env, self._wrappers, "domain.wrappers")


def _wrapped(env: gym.Env[Any, Any], wrappers: Sequence[Wrapper], key: str) -> gym.Env[Any, Any]:
    for number, wrap in enumerate(wrappers, 1):
        try:
            env = wrap(env)
        except (TypeError, ValueError, AssertionError) as error:
            raise InputError(f"{key}: entry {number} cannot wrap {env}: {error!r}") from error
        if not isinstance(env, gym.Env):
            raise InputError(f"{key}: entry {number} returned {brief(env)}, not a gymnasium.Env.")
    return env


def _warn_of_running_statistics(env: gym.Env[Any, Any]) -> None:
    for attribute, what in (("obs_rms", "observations"), ("return_rms", "rewards")):
        if env.has_wrapper_attr(attribute):
            log.warning(
                f"A wrapper normalises the {what} by running statistics, which start afresh in "
                "every evaluation, so the returns reported will be wrong. Train without it: the "
                f"agent scales its {what} itself."
            )


def _limits(env: gym.Env[Any, Any]) -> list[TimeLimit[Any, Any]]:
    if not isinstance(env, gym.Wrapper):
        return []
    return ([env] if isinstance(env, TimeLimit) else []) + _limits(env.env)


def _inner_limit(env: gym.Env[Any, Any]) -> int | None:
    limits = [env.get_wrapper_attr(name) for name in LIMIT_NAMES if env.has_wrapper_attr(name)]
    if spec := env.unwrapped.spec:
        limits.append(spec.kwargs.get("max_num_frames_per_episode"))  # Atari's
    return max((int(n) for n in limits if isinstance(n, int | np.integer) and n > 0), default=None)

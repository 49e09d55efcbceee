"""What an environment's wrappers mean for a run: time limits, running statistics and bounds."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import ClipAction, NormalizeReward, TimeLimit

from qbeta_torch.domains.seeding import layers
from qbeta_torch.errors import InputError, brief

Wrapper = Callable[[gym.Env[Any, Any]], gym.Env[Any, Any]]

# Where environments that cut their own episodes keep the limit.
LIMIT_NAMES = (
    "max_steps",
    "max_episode_steps",
    "_max_episode_steps",
    "max_episode_length",
    "horizon",
)


def wrapped(env: gym.Env[Any, Any], wrappers: Sequence[Wrapper], key: str) -> gym.Env[Any, Any]:
    for number, wrap in enumerate(wrappers, 1):
        try:
            env = wrap(env)
        except (TypeError, ValueError, AssertionError) as error:
            raise InputError(f"{key}: entry {number} cannot wrap {env}: {error!r}") from error
        if not isinstance(env, gym.Env):
            raise InputError(f"{key}: entry {number} returned {brief(env)}, not a gymnasium.Env.")
    return env


def limit_wrappers(env: gym.Env[Any, Any]) -> list[TimeLimit[Any, Any]]:
    return [layer for layer in layers(env) if isinstance(layer, TimeLimit)]


def own_limit(env: gym.Env[Any, Any]) -> int:
    """The limit that an attribute suggests, or 0."""
    own = [layer for layer in layers(env) if not isinstance(layer, TimeLimit)]
    limits = [getattr(layer, name, None) for layer in own for name in LIMIT_NAMES]
    if spec := env.unwrapped.spec:
        limits.append(spec.kwargs.get("max_num_frames_per_episode"))  # Atari's
    return max([0, *(int(n) for n in limits if isinstance(n, int | np.integer))])


class StatedLimit(gym.Wrapper[Any, Any, Any, Any]):
    """Cuts episodes after `limit` steps of the agent, in the place of any `TimeLimit`.

    Those are moved to the same moment, since a wrapper around one may act on its truncation.
    With `insists`, an environment that cuts its episodes sooner is refused.
    """

    def __init__(self, env: gym.Env[Any, Any], limit: int, insists: bool) -> None:
        super().__init__(env)
        self._limit, self._insists, self._elapsed = limit, insists, 0
        self._inner: list[Any] = limit_wrappers(env)
        self._before = [0] * len(self._inner)  # their counts, one step ago

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        for inner in self._inner:
            inner._max_episode_steps = sys.maxsize
        self._elapsed, self._before = 0, [0] * len(self._inner)
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self._elapsed += 1
        is_last = self._elapsed >= self._limit
        for number, inner in enumerate(self._inner):
            if is_last:  # under a frame skip, one step of the agent is several of theirs
                inner._max_episode_steps = 2 * inner._elapsed_steps - self._before[number]
            self._before[number] = inner._elapsed_steps
        observation, reward, terminated, truncated, info = self.env.step(action)
        cut_sooner = truncated and not (terminated or is_last)
        if cut_sooner and self._insists and self._elapsed == own_limit(self.env):
            raise InputError(
                f"domain.time_limit={self._limit} cannot hold: the environment cuts its episodes "
                f"itself, after {self._elapsed} steps. Raise its own limit, or leave the key out."
            )
        return observation, reward, terminated, truncated or is_last, info


def without_reward_statistics(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """Let rewards pass `NormalizeReward` as they are. The agent scales them itself."""
    changed_later = False
    for layer in layers(env):
        if _keeps_statistics(layer, "return_rms"):
            if changed_later or type(layer) is not NormalizeReward:
                raise InputError(
                    f"{type(layer).__name__} normalises the rewards by running statistics, and "
                    "the task's own cannot be recovered here, so no return would be true. Leave "
                    "it out, since the agent scales rewards itself, or move it and the wrappers "
                    "around it to domain.training_wrappers."
                )
            layer.update_running_mean, layer.epsilon = False, 0.0  # which leaves a divisor of 1
        own_step = not type(layer).step.__module__.startswith("gymnasium.")
        changed_later |= own_step or isinstance(layer, gym.RewardWrapper)
    return env


def require_steady_observations(env: gym.Env[Any, Any]) -> None:
    for layer in layers(env):
        if _keeps_statistics(layer, "obs_rms"):
            raise InputError(
                f"{type(layer).__name__} normalises the observations by running statistics. Each "
                "new instance starts them afresh and shows the agent other numbers, so no score "
                "would be true. Leave it out: the agent standardises observations itself."
            )


def _keeps_statistics(layer: Any, name: str) -> bool:
    return name in vars(layer) and getattr(layer, "update_running_mean", True)


def true_action_space(env: gym.Env[Any, Any]) -> gym.Space[Any]:
    """`ClipAction` declares no bounds, and clips to those of the environment inside it."""
    for layer in layers(env):
        if isinstance(layer, ClipAction) and layer.action_space is env.action_space:
            return true_action_space(layer.env)
    return env.action_space

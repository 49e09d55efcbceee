"""Brings the many conventions of environments to one: masks, rewards, types and text."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.domains.actions import Actions, Masks
from qbeta_torch.domains.factored import FactoredActions
from qbeta_torch.domains.text import TextBytes, as_bytes, is_text
from qbeta_torch.errors import InputError, RunError, brief

MASK = "action_mask"
TASK_REWARD = "task_reward"
SUCCESS_KEYS = ("is_success", "success")  # the first is that of Stable-Baselines3, and is kept


class Conventional(gym.Wrapper[Any, Any, Any, Any]):
    """Gives float rewards, observations in the form of `space`, and a bare `info`.

    All that `info` keeps is one flag for each action under MASK, any TASK_REWARD and any success.
    Merging the rest across environments is slow, and can fail on ragged values.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        space: gym.Space[Any],
        actions: Actions,
        task: "TaskReward | None" = None,
    ) -> None:
        super().__init__(env)
        self.observation_space, self.action_space = space, actions.space
        self._actions = actions
        self._task = task
        self._ask_masks = mask_method(env)
        self._mask_observed = observes_mask(env.observation_space)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        if self._task:
            self._task.collect()
        self._latest, mask = self._conformed(observation), self.mask(observation, info)
        return self._latest, {} if mask is None else {MASK: mask}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        kept: dict[str, Any] = {}
        try:
            self._latest = self._conformed(observation)
            if (mask := self.mask(observation, info, terminated or truncated)) is not None:
                kept[MASK] = mask
        except (InputError, RunError):
            if not terminated:  # nothing is learned of the end, so the state before may stand in
                raise
        said = [info[key] for key in SUCCESS_KEYS if info.get(key) is not None]
        if said and np.ndim(said[0]) < 2 and np.size(said[0]) == 1:
            kept[SUCCESS_KEYS[0]] = float(bool(said[0]))
        if self._task:
            kept[TASK_REWARD] = self._task.collect()
        return self._latest, _number(reward), bool(terminated), bool(truncated), kept

    def _conformed(self, observation: Any) -> Any:
        try:
            return conformed(observation, self.observation_space)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError):
            raise RunError(
                f"The observation {brief(observation)} does not fit {self.observation_space}."
            ) from None

    def mask(self, observation: Any, info: dict[str, Any], is_last: bool = False) -> Masks:
        """Return the flags that all sources of masks agree on, if there is any."""
        masks = []
        if info.get(MASK) is not None:
            masks.append(self._actions.mask(info[MASK], "info['action_mask']", joined=False))
        if self._ask_masks:
            masks.append(self._actions.mask(self._ask_masks(), "action_masks()", joined=True))
        if self._mask_observed:
            masks.append(
                self._actions.mask(observation[MASK], "observation['action_mask']", joined=True)
            )
        return playable(np.logical_and.reduce(masks), self._actions, is_last) if masks else None


def playable(mask: np.ndarray, actions: Actions, is_last: bool = False) -> np.ndarray:
    """In a dead end the episode must still run out, so a mask that allows nothing allows all."""
    if not mask.any():
        return actions.exists
    if isinstance(finite := actions.finite, FactoredActions):
        stuck = ~mask.reshape(len(finite.sizes), -1).any(1)
        if stuck.any() and not is_last:
            raise InputError(
                f"The action mask allows no value for axis {stuck.argmax()} of {actions.space}, "
                "though it allows some for others, so no action can keep to it."
            )
        return actions.exists if stuck.any() else mask
    return mask


class TaskReward(gym.Wrapper[Any, Any, Any, Any]):
    """Sits under the training wrappers, and adds up the rewards that they may change."""

    _earned = 0.0

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        answer = self.env.step(action)
        self._earned += _number(answer[1])
        return answer

    def collect(self) -> float:
        earned, self._earned = self._earned, 0.0
        return earned


def mask_method(env: gym.Env[Any, Any]) -> Any:
    """Return `action_masks`, as in sb3-contrib, from under any wrappers."""
    found = env.get_wrapper_attr("action_masks") if env.has_wrapper_attr("action_masks") else None
    return found if callable(found) else None


def observes_mask(space: gym.Space[Any]) -> bool:
    return isinstance(space, spaces.Dict) and MASK in space.spaces


def text_entries(space: gym.Space[Any], name: str = "observation") -> list[str]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        items = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        return [found for key, inner in items for found in text_entries(inner, f"{name}[{key!r}]")]
    return [name] if is_text(space) else []


def without_text(space: gym.Space[Any]) -> gym.Space[Any]:
    """A Tuple keeps an empty Tuple in the place of text, so that its other entries do not move."""
    if not text_entries(space):
        return space
    if isinstance(space, spaces.Dict):
        kept = [(key, without_text(inner)) for key, inner in space.items() if not is_text(inner)]
        return spaces.Dict(kept) if kept else space  # with nothing else, the text is refused
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(spaces.Tuple(()) if is_text(s) else without_text(s) for s in space)
    return space


def with_text_as_bytes(space: gym.Space[Any]) -> gym.Space[Any]:
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, with_text_as_bytes(inner)) for key, inner in space.items()])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(with_text_as_bytes, space))
    return TextBytes() if is_text(space) else space


def conformed(value: Any, space: gym.Space[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: conformed(value[key], inner) for key, inner in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(conformed(value[i], inner) for i, inner in enumerate(space.spaces))
    if isinstance(space, TextBytes):
        return as_bytes(value)
    array = np.asarray(value)
    if array.dtype == object:
        raise TypeError
    if array.shape != space.shape:
        raise RunError(f"An observation has the shape {array.shape}. Expected {space.shape}.")
    if array.dtype is space.dtype:
        return value
    converted = array.astype(space.dtype)
    may_differ = converted.dtype.kind != "f" and array.dtype.kind != "b"
    if may_differ and not np.array_equal(converted, array):
        raise InputError(f"The observation {brief(value)} does not fit {space}.")
    return converted


def _number(reward: Any) -> float:
    if isinstance(reward, float | int):
        return float(reward)
    try:
        return float(np.asarray(reward).item())
    except (TypeError, ValueError):
        raise InputError(f"The environment's reward {brief(reward)} is not one number.") from None

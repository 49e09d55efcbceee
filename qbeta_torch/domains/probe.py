"""A reset and a step, which name an environment's mistakes and show what its space leaves out."""

import copy
import inspect
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.domains.conventions import (
    MASK,
    Conventional,
    text_entries,
    with_text_as_bytes,
    without_text,
)
from qbeta_torch.domains.exact import actions_of
from qbeta_torch.domains.packages import comes_from
from qbeta_torch.domains.parts import Hint, Reading
from qbeta_torch.domains.spaces import ObservationLayout, Path, follow
from qbeta_torch.errors import InputError, brief

MINIGRID_CODES = (11, 6, 4)  # objects, colours, and a door's states or the agent's directions


def probe(
    env: gym.Env[Any, Any], action_levels: int | None, reads_text: bool
) -> tuple[gym.Space[Any], dict[Path, Hint], bool]:
    """Return the observation space as it is read, hints about its leaves, and if it has masks."""
    name = type(env.unwrapped).__name__
    for kind in ("observation_space", "action_space"):
        if not isinstance(getattr(env, kind, None), gym.Space):
            raise InputError(f"The environment {name} needs an {kind} from gymnasium.spaces.")
    space, actions = (
        (with_text_as_bytes if reads_text else without_text)(env.observation_space),
        actions_of(env.action_space, action_levels),
    )
    layout = ObservationLayout(space, Reading("vector"))
    try:
        inspect.signature(env.unwrapped.reset).bind(seed=0, options=None)
    except TypeError:
        raise InputError(f"Expected {name}.reset(self, *, seed=None, options=None).") from None

    def checked(method: str, answer: Any, form: str) -> Any:
        fits = isinstance(answer, tuple) and len(answer) == form.count(",") + 1
        if not fits or not isinstance(answer[-1], dict):
            raise InputError(f"{name}.{method} returned {brief(answer)}. Expected ({form}).")
        try:
            single = layout.as_batch(answer[0])[1]
        except InputError as error:
            if "read_text" in str(error):
                raise
            single = False
        if not single:
            raise InputError(
                f"{name}.{method} returned the observation {brief(answer[0])}, which does not "
                f"fit {env.observation_space}."
            )
        return copy.deepcopy(answer[0])

    first = checked("reset", env.reset(seed=0), "observation, info")
    mask = Conventional(env, space, actions).reset(seed=0)[1].get(MASK)
    env.action_space.seed(0)
    action = env.action_space.sample()
    if actions.width:
        masks = None if mask is None else mask[None]
        action = actions.to_env(actions.uniform(1, masks, np.random.default_rng(0))[0])
    second = checked("step", env.step(action), "observation, reward, terminated, truncated, info")
    hints = {
        path: _hint(env, np.asarray(follow(first, path)), np.asarray(follow(second, path)))
        for path in layout.leaves
    }
    return space, hints, mask is not None


def has_one_mission(env: gym.Env[Any, Any]) -> bool:
    """Most MiniGrid tasks declare that theirs never changes. BabyAI's declare so wrongly."""
    space = env.observation_space
    if not isinstance(space, spaces.Dict) or text_entries(space) != ["observation['mission']"]:
        return False
    varies = getattr(space["mission"], "ordered_placeholders", True) is not None
    return not varies and type(space["mission"]).__name__ == "MissionSpace"


def _hint(env: gym.Env[Any, Any], first: np.ndarray, second: np.ndarray) -> Hint:
    grid = first.ndim > 2 and first.shape[-1] == len(MINIGRID_CODES)
    codes = grid and comes_from(env, "minigrid") and (first < MINIGRID_CODES).all()
    stacked = env.has_wrapper_attr("stack_size") and first.shape[:1] == (
        env.get_wrapper_attr("stack_size"),
    )
    if first.ndim == 4 and not stacked:
        stacked = np.array_equal(first[1:], second[:-1])
    return Hint(MINIGRID_CODES if codes else (), stacked)

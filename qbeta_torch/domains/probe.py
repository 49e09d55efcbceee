"""A reset and a step, which name an environment's mistakes and show what its space leaves out."""

import copy
import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.conventions import MASK, Conventional, without_text
from qbeta_torch.domains.packages import comes_from
from qbeta_torch.domains.parts import Hint, Reading
from qbeta_torch.domains.spaces import ObservationLayout, Path, follow
from qbeta_torch.errors import InputError, brief

MINIGRID_CODES = (11, 6, 4)  # objects, colours, and a door's states or the agent's directions


def probe(env: gym.Env[Any, Any]) -> tuple[gym.Space[Any], dict[Path, Hint]]:
    """Return the observation space without its text, and hints about its leaves."""
    name = type(env.unwrapped).__name__
    for kind in ("observation_space", "action_space"):
        if not isinstance(getattr(env, kind, None), gym.Space):
            raise InputError(f"The environment {name} needs an {kind} from gymnasium.spaces.")
    space, actions = without_text(env.observation_space), Actions(env.action_space)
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
        except InputError:
            single = False
        if not single:
            raise InputError(
                f"{name}.{method} returned the observation {brief(answer[0])}, which does not "
                f"fit {env.observation_space}."
            )
        return copy.deepcopy(answer[0])

    first = checked("reset", env.reset(seed=0), "observation, info")
    allowed = np.flatnonzero(Conventional(env).reset(seed=0)[1].get(MASK, True))
    env.action_space.seed(0)
    action = actions.to_env(allowed[:1].sum()) if actions.count else env.action_space.sample()
    second = checked("step", env.step(action), "observation, reward, terminated, truncated, info")
    return space, {
        path: _hint(env, np.asarray(follow(first, path)), np.asarray(follow(second, path)))
        for path in layout.leaves
    }


def _hint(env: gym.Env[Any, Any], first: np.ndarray, second: np.ndarray) -> Hint:
    grid = first.ndim > 2 and first.shape[-1] == len(MINIGRID_CODES)
    codes = grid and comes_from(env, "minigrid") and (first < MINIGRID_CODES).all()
    stacked = env.has_wrapper_attr("stack_size") and first.shape[:1] == (
        env.get_wrapper_attr("stack_size"),
    )
    if first.ndim == 4 and not stacked:
        stacked = np.array_equal(first[1:], second[:-1])
    return Hint(MINIGRID_CODES if codes else (), stacked)

"""One reset and one step, so that an environment's mistakes are named before a run starts."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from qbeta_torch.domains.spaces import Actions, ObservationLayout
from qbeta_torch.errors import InputError, brief


def probe(env: gym.Env[Any, Any]) -> None:
    name = type(env.unwrapped).__name__
    for space in ("observation_space", "action_space"):
        if not isinstance(getattr(env, space, None), gym.Space):
            raise InputError(f"The environment {name} needs an {space} from gymnasium.spaces.")
    layout, actions = ObservationLayout(env.observation_space), Actions(env.action_space)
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
        return answer[-1]

    info = checked("reset", env.reset(seed=0), "observation, info")
    allowed = np.flatnonzero(info.get("action_mask", True))
    index = allowed[0] if len(allowed) and allowed[0] < actions.count else 0
    env.action_space.seed(0)
    action = actions.to_env(index) if actions.count else env.action_space.sample()
    checked("step", env.step(action), "observation, reward, terminated, truncated, info")

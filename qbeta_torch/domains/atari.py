"""Atari's usual preprocessing (Mnih et al., 2015), with sticky actions (Machado et al., 2018)."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.wrappers import AtariPreprocessing, ClipReward, FrameStackObservation

from qbeta_torch.domains.packages import comes_from, require_package
from qbeta_torch.errors import InputError

STICKY, SKIP, STACK = 0.25, 4, 4
# The same rules, in EnvPool's words.
POOL_SETTINGS = {
    "repeat_action_probability": STICKY,
    "frame_skip": SKIP,
    "stack_num": STACK,
    "use_fire_reset": False,
}


def make_atari(make: Callable[..., gym.Env[Any, Any]], **kwargs: Any) -> gym.Env[Any, Any]:
    require_package("cv2", "opencv-python-headless", "domain=atari")
    env = make(**{"frameskip": 1, "repeat_action_probability": STICKY} | kwargs)
    if not comes_from(env, "ale_py"):
        raise InputError("domain=atari needs an Atari game, such as domain.id=ALE/Pong-v5.")
    return FrameStackObservation(AtariPreprocessing(env, frame_skip=SKIP), STACK)


def clip_rewards(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    return ClipReward(env, -1, 1)

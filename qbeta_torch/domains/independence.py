"""Finds out whether an environment's episodes depend on anything but their seeds and actions."""

from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.conventions import MASK
from qbeta_torch.domains.interface import Independence
from qbeta_torch.domains.probe import random_action
from qbeta_torch.domains.seeding import layers, members, seed_shared, shared_draws, shared_kept
from qbeta_torch.domains.spaces import checksum

MAX_EPISODES, MAX_LENGTH, ENOUGH_STEPS = 16, 1000, 500


def independence(make: Callable[[], gym.Env[Any, Any]], actions: Actions) -> Independence:
    """Play one episode several times over on one instance, and see if anything changes."""
    with shared_kept(), closing(make()) as env:
        seed_shared(1)
        untouched = shared_draws()
        env.reset(seed=0)  # the only one whose seed reaches the environment
        first, steps = _episode(env, actions), 0
        alone = shared_draws() == untouched
        for _ in range(MAX_EPISODES):
            if _episode(env, actions) != first:
                return Independence(False, alone)
            if (steps := steps + len(first.steps)) >= ENOUGH_STEPS:
                break
    return Independence(True, alone)


class _Episode(NamedTuple):
    """All that is compared."""

    steps: list[int]  # a checksum of each
    counters: list[Any]  # what the environment's own attributes count and name, afterwards


def _episode(env: gym.Env[Any, Any], actions: Actions) -> _Episode:
    seed_shared(1)
    (observation, info), rng = env.reset(seed=1), np.random.default_rng(0)
    steps, over = [checksum(observation)], False
    while not over and len(steps) <= MAX_LENGTH:
        action = random_action(actions, info.get(MASK), rng)
        observation, reward, terminated, truncated, info = env.step(action)
        steps.append(checksum((observation, reward)))
        over = terminated or truncated
    # Gymnasium's own wrappers count episodes without changing them.
    own = [each for each in layers(env) if not type(each).__module__.startswith("gymnasium.")]
    held = members(own, apart_from=layers(env))
    return _Episode(steps, [each for each in held if isinstance(each, int | np.integer | str)])

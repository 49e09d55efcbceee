"""Rough controllers for the suite's tasks, and logs of them."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.suite.envs import DeepSea, Mine
from qbeta_torch.domains.packages import make_registered

UP, LEFT = 0, 3
DEPTH = 30  # of the deep sea


def diver(observation: np.ndarray, rng: np.random.Generator) -> int:
    """It knows the way, and slips so often that it finds the treasure in a fifth of its dives."""
    return int(_way().flat[observation.argmax()] ^ (rng.random() > 0.2 ** (1 / DEPTH)))


@cache
def _way() -> np.ndarray:
    return DeepSea(DEPTH).right


def stumbler(observation: np.ndarray, rng: np.random.Generator) -> int:
    """A random guide for the mine."""
    return int(rng.integers(4))


def deserter(observation: np.ndarray) -> int:
    """A harmful guide for the mine, which leads back toward the entrance."""
    return UP if observation[0] % 4 else LEFT


def gripper(observation: dict[str, np.ndarray]) -> np.ndarray:
    """For FetchPickAndPlace: hover over the block, descend, close, and move to the goal."""
    state = observation["observation"]
    to_block, fingers = state[6:9], state[9:11].sum()
    if np.linalg.norm(to_block) > 0.02:
        hover = 0.05 * (np.linalg.norm(to_block[:2]) > 0.02)
        way, grip = to_block + np.array([0, 0, hover]), 1
    else:
        holds = fingers < 0.06
        way, grip = observation["desired_goal"] - state[3:6] if holds else to_block, -1
    return np.append(np.clip(6 * way, -1, 1), grip)


def logs(
    env: gym.Env[Any, Any], act: Callable[[Any], Any], count: int, successes_only: bool = False
) -> list[dict[str, Any]]:
    episodes: list[dict[str, Any]] = []
    env.reset(seed=10**6)
    while len(episodes) < count:
        observations, steps = [env.reset()[0]], list[Any]()
        while not (steps and any(steps[-1][2:])):
            action = act(observations[-1])
            observation, *outcome, info = env.step(action)
            observations.append(observation)
            steps.append([action, *outcome])
        names = ("actions", "rewards", "terminations", "truncations")
        fields = dict(zip(names, map(list, zip(*steps, strict=True)), strict=True))
        if info.get("is_success") or not successes_only:
            episodes.append({"observations": observations} | fields)
    return episodes


def diver_logs() -> list[dict[str, Any]]:
    return logs(DeepSea(DEPTH), partial(diver, rng=np.random.default_rng(0)), 20, True)


def stumbler_logs() -> list[dict[str, Any]]:
    return logs(Mine(5), partial(stumbler, rng=np.random.default_rng(0)), 20)


def gripper_logs() -> list[dict[str, Any]]:
    return logs(make_registered("FetchPickAndPlace-v4"), gripper, 50)

"""Rough controllers for the suite's tasks, and logs of them."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.suite.envs import Mine
from qbeta_torch.domains.packages import make_registered

UP, RIGHT, DOWN, LEFT = range(4)
GALLERIES = 17  # of the deep mine
BLUNDERS = 0.69  # with which the miner finds its gold in about a fifth of the episodes


def miner(observation: np.ndarray, rng: np.random.Generator, blunders: float = BLUNDERS) -> int:
    """It knows the way and mostly stumbles, so in the deep mine it is often out of time."""
    row, column = observation[:2]
    if rng.random() < blunders:
        return int(rng.integers(4))
    end = Mine.LENGTH - 1 if row // 4 % 2 == 0 else 0
    return DOWN if column == end else RIGHT if end else LEFT


def deserter(observation: np.ndarray) -> int:
    """It does harm: it leads back to the entrance."""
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


def mine_logs(blunders: float = BLUNDERS, galleries: int = GALLERIES) -> list[dict[str, Any]]:
    """20 of the miner's successes or, if it only blunders, 20 random episodes."""
    rng = np.random.default_rng(0)
    return logs(Mine(galleries), lambda seen: miner(seen, rng, blunders), 20, blunders < 1)


def gripper_logs() -> list[dict[str, Any]]:
    return logs(make_registered("FetchPickAndPlace-v4"), gripper, 50)

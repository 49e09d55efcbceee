"""Small environments and options, one for each kind of space that training accepts.

python train.py domain.factory._target_=examples.small_envs.Room domain.kwargs.kind=image
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch import Option

SIDE = 5
MOVES = np.array([[-1, 0], [0, 1], [1, 0], [0, -1]])
Step = tuple[Any, float, bool, bool, dict[str, Any]]


def _image(agent: np.ndarray, goal: np.ndarray) -> np.ndarray:
    cells = np.zeros((SIDE, SIDE, 3), np.uint8)
    cells[(*agent, 0)] = cells[(*goal, 1)] = 255
    return cells.repeat(3, 0).repeat(3, 1)


def _bits(agent: np.ndarray, goal: np.ndarray) -> np.ndarray:
    return np.eye(SIDE, dtype=np.int8)[[*agent, *goal]]


# Each kind: its space, and how the agent's and the goal's cells appear in it.
VIEWS: dict[str, tuple[gym.Space[Any], Any]] = {
    "box": (spaces.Box(0, SIDE, (4,), np.float32), lambda a, g: np.array([*a, *g], np.float32)),
    "unbounded": (
        spaces.Box(-np.inf, np.inf, (2, 2), np.float64),
        lambda a, g: np.array([a * 1e3 + 5e4, g * 1e-3]),
    ),
    "discrete": (
        spaces.Discrete(SIDE**4, start=-7),
        lambda a, g: int(np.ravel_multi_index((*a, *g), (SIDE,) * 4)) - 7,
    ),
    "multi_discrete": (spaces.MultiDiscrete([SIDE] * 4), lambda a, g: np.array([*a, *g])),
    "multi_binary": (spaces.MultiBinary([4, SIDE]), _bits),
    "tuple": (
        spaces.Tuple([spaces.Discrete(SIDE), spaces.Discrete(SIDE), spaces.Box(0, SIDE, (2,))]),
        lambda a, g: (int(a[0]), int(a[1]), g.astype(np.float32)),
    ),
    "dict": (
        spaces.Dict(agent=spaces.Box(0, SIDE, (2,)), goal=spaces.MultiDiscrete([SIDE, SIDE])),
        lambda a, g: {"agent": a.astype(np.float32), "goal": g.copy()},
    ),
    "image": (spaces.Box(0, 255, (3 * SIDE, 3 * SIDE, 3), np.uint8), _image),
}


class Room(gym.Env[Any, Any]):
    """Walk to a goal at −1 a step. Both cells are random, and the best mean return is −10/3."""

    def __init__(self, kind: str = "box") -> None:
        self.observation_space, self._view = VIEWS[kind]
        self.action_space = spaces.Discrete(len(MOVES))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        cells = self.np_random.choice(SIDE * SIDE, 2, replace=False)
        self._agent, self._goal = np.transpose(np.divmod(cells, SIDE))
        return self._view(self._agent, self._goal), {}

    def step(self, action: int) -> Step:
        self._agent = np.minimum(np.maximum(self._agent + MOVES[action], 0), SIDE - 1)
        arrived = bool((self._agent == self._goal).all())
        return self._view(self._agent, self._goal), -1.0, arrived, False, {}


class Pump(Option):
    """For MountainCarContinuous-v0: a constant push, as a continuous action."""

    deterministic = True

    def __init__(self, force: float) -> None:
        self.name = f"push {force:+g}"
        self.force = force

    def act(self, observation: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.array([self.force], np.float32)


def pumps() -> list[Option]:
    return [Pump(force) for force in (-1.0, 0.0, 1.0)]


class Lean(Option):
    """A stochastic option: one action most of the time, and otherwise any."""

    def __init__(self, action: int, actions: int = 2, noise: float = 0.4) -> None:
        self.name = f"lean {action}"
        self.chances = [noise / actions + (1 - noise) * (a == action) for a in range(actions)]

    def act(self, observation: Any, rng: np.random.Generator) -> int:
        return int(np.searchsorted(np.cumsum(self.chances)[:-1], rng.random(), side="right"))

    def action_probabilities(self, observation: Any) -> list[float]:
        return self.chances


def leans(actions: int = 2) -> list[Option]:
    return [Lean(action, actions) for action in range(actions)]

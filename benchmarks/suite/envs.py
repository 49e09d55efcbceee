"""Small tasks that each show one difficulty."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


class Mine(gym.Env[np.ndarray, Any]):
    """Galleries of 3 × 11 cells, joined at alternate ends. The gold in the last corner pays 1.

    The habits of real tasks can be added, and none changes the best path: a `toll` for walking
    into rock, a decoy exit near the start that pays `copper`, `static` random numbers and a `clock`
    in the observation, and other units for the rewards and the observations.
    """

    action_space = spaces.Discrete(4)
    LENGTH = 11

    def __init__(
        self,
        galleries: int = 3,
        toll: float = 0.0,
        copper: float = 0.0,
        static: int = 0,
        clock: bool = False,
        reward_unit: float = 1.0,
        observation_unit: float = 1.0,
    ) -> None:
        self.rows, self.max_steps = 4 * galleries - 1, 40 * galleries
        self.exits = {(self.rows - 1, self.LENGTH - 1): 1.0} | ({(2, 0): copper} if copper else {})
        self.toll, self.static, self.clock = toll, static, clock
        self.reward_unit, self.observation_unit = reward_unit, observation_unit
        self.observation_space = spaces.Box(0, np.inf, (2 + static + clock,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, Any]:
        super().reset(seed=seed)
        self.cell, self.time = (0, 0), 0
        return self._observation(), {}

    def step(self, action: int) -> Step:
        down, right = ((-1, 0), (0, 1), (1, 0), (0, -1))[action]
        row, column = self.cell[0] + down, self.cell[1] + right
        passage = self.LENGTH - 1 if row % 8 == 3 else 0
        inside = 0 <= row < self.rows and 0 <= column < self.LENGTH
        free = inside and (row % 4 != 3 or column == passage)
        self.cell, self.time = (row, column) if free else self.cell, self.time + 1
        prize = self.exits.get(self.cell, 0.0)
        reward = (prize - self.toll * (not free)) * self.reward_unit
        cut = self.time >= self.max_steps
        return self._observation(), reward, prize > 0, cut, {"is_success": prize == 1}

    def _observation(self) -> np.ndarray:
        numbers = [*self.cell, *self.np_random.random(self.static), *[self.time] * self.clock]
        return (np.array(numbers) * self.observation_unit).astype(np.float32)


class DeepSea(gym.Env[np.ndarray, Any]):
    """Deep Sea (Osband et al., 2020). The diver sinks one row at each step, and only going right
    every time finds the treasure. That costs a little, and which action does it differs by cell.
    """

    action_space = spaces.Discrete(2)

    def __init__(self, size: int = 12) -> None:
        self.max_steps = self.size = size
        self.observation_space = spaces.Box(0, 1, (size * size,))
        self.right = np.random.default_rng(0).integers(2, size=(size, size))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, Any]:
        super().reset(seed=seed)
        self.row = self.column = 0
        return self._observation(), {}

    def step(self, action: int) -> Step:
        right = bool(action == self.right[self.row, self.column])
        self.row, self.column = self.row + 1, max(self.column + (1 if right else -1), 0)
        found = self.column == self.size
        reward = found - right * 0.01 / self.size
        return self._observation(), reward, self.row == self.size, False, {"is_success": found}

    def _observation(self) -> np.ndarray:
        cells = np.zeros(self.size**2, np.float32)
        if self.row < self.size:
            cells[self.row * self.size + self.column] = 1
        return cells


class TMaze(gym.Env[np.ndarray, Any]):
    """The T-maze (Bakker, 2001). A sign at the start says which way to turn at the far end."""

    action_space = spaces.Discrete(4)  # up, ahead, down and back
    observation_space = spaces.Box(-1, 1, (2,))  # the sign, and whether this is the junction

    def __init__(self, length: int = 40) -> None:
        self.length, self.max_steps = length, 2 * length

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, Any]:
        super().reset(seed=seed)
        self.sign, self.place, self.time = int(self.np_random.choice([-1, 1])), 0, 0
        return self._observation(), {}

    def step(self, action: int) -> Step:
        turned = self.place == self.length and action in (0, 2)
        self.place = min(max(self.place + {1: 1, 3: -1}.get(int(action), 0), 0), self.length)
        self.time += 1
        right = bool(turned and action - 1 == self.sign)
        cut = self.time >= self.max_steps
        return self._observation(), float(right), turned, cut, {"is_success": right}

    def _observation(self) -> np.ndarray:
        return np.array([self.sign * (self.time == 0), self.place == self.length], np.float32)


class Bits(gym.Env[Any, Any]):
    """Bit flipping (Andrychowicz et al., 2017). Each step costs 1 until all bits match the goal."""

    def __init__(self, count: int = 30) -> None:
        self.max_steps = self.count = count
        self.action_space = spaces.Discrete(count)
        keys = ("observation", "achieved_goal", "desired_goal")
        self.observation_space = spaces.Dict({key: spaces.MultiBinary(count) for key in keys})

    def compute_reward(self, achieved: np.ndarray, desired: np.ndarray, info: Any) -> Any:
        return (achieved == desired).all(-1) - 1.0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        super().reset(seed=seed)
        self.bits, self.goal = self.np_random.integers(2, size=(2, self.count), dtype=np.int8)
        self.time = 0
        return self._observation(), {}

    def step(self, action: int) -> Any:
        self.bits[action] ^= 1
        self.time += 1
        reward = float(self.compute_reward(self.bits, self.goal, {}))
        done, cut = reward == 0, self.time >= self.max_steps
        return self._observation(), reward, done, cut, {"is_success": done}

    def _observation(self) -> dict[str, np.ndarray]:
        bits = self.bits.copy()
        return {"observation": bits, "achieved_goal": bits, "desired_goal": self.goal}


for task in (Mine, DeepSea, TMaze, Bits):
    gym.register(f"suite/{task.__name__}-v0", f"{__name__}:{task.__name__}")

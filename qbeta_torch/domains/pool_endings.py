"""Tells the real ends of EnvPool's episodes from their time limits.

EnvPool calls any end on the last step a truncation, and some tasks' time-outs terminations.
"""

from collections.abc import Mapping

import numpy as np

from qbeta_torch.errors import InputError

UNLIMITED = 2**31 - 1
MINIGRID_FAMILIES = ("MiniGrid-", "BabyAI-")
# Tasks where EnvPool 1.2.5 departs from the MiniGrid package, and how.
UNFAITHFUL = {
    "MiniGrid-MultiRoom-": "many of its layouts have a door that leads into a wall",
    "MiniGrid-ObstructedMaze-Full-": "its agent starts in another room",
}
# These follow max_episode_steps, and only end by it. With one step more there, all ends are real.
OBEDIENT = ("classic_control", "box2d", "toy_text", "mujoco.gym", "mujoco.dmc", "mujoco.robotics")

REWARD, STUCK = "reward", "stuck"  # they join a step's `info`
# Jumanji's tasks that have a time-out built in. Some show by a value that they were solved instead.
TIMED: dict[str, tuple[str, float] | None] = {
    "Cleaner": ("num_dirty_tiles", 0),
    "Connector": ("ratio_connections", 1),
    "LevelBasedForaging": ("percent_eaten", 100),
    "Maze": (REWARD, 1),
    "RubiksCube": (REWARD, 1),
    "SlidingTilePuzzle": ("prop_correctly_placed", 1),
    **dict.fromkeys(("MMST", "PacMan", "RobotWarehouse", "SearchAndRescue", "Snake", "Tetris")),
}


class Endings:
    """Cuts episodes after `limit` steps. The pool is to be made with `settings`."""

    def __init__(self, task: str, family: str, own: int, limit: int, is_stated: bool) -> None:
        """`family` is the task's module, and `own` its own limit."""
        name = task.removeprefix("Jumanji/").partition("-")[0]
        self._task, self._limit, self._own = task, limit, own
        self._is_minigrid = task.startswith(MINIGRID_FAMILIES)
        self._is_timed = "jumanji" in family and name in TIMED
        self._solved = TIMED[name] if self._is_timed else None
        self.keys = self._solved[:1] if self._solved else ()  # what it needs of `info`
        self.settings: dict[str, int] = {}
        self._may_ignore_limit = False
        if self._is_timed and limit > self._own:
            raise self._cannot_lengthen()
        if any(each in family for each in ("jumanji", *OBEDIENT)):
            self.settings["max_episode_steps"] = limit + 1
        elif is_stated:
            self._may_ignore_limit = limit > own
            if not self._is_minigrid:  # whose rewards depend on its own limit
                self.settings["max_episode_steps"] = limit

    def told_apart(
        self,
        terminated: np.ndarray,
        truncated: np.ndarray,
        elapsed: np.ndarray,
        info: Mapping[str, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        ended = terminated | truncated
        if self._may_ignore_limit and (at_own := elapsed == self._own).any():
            if ended[at_own].all():
                raise self._cannot_lengthen()
            self._may_ignore_limit = False
        if self._is_minigrid:
            terminated = terminated | (truncated & (info[REWARD] != 0))
        elif self._is_timed:
            solved = info[self._solved[0]] == self._solved[1] if self._solved else False
            terminated = ended & ((elapsed < self._own) | solved | info[STUCK])
        return terminated, (ended | (elapsed >= self._limit)) & ~terminated

    def _cannot_lengthen(self) -> InputError:
        return InputError(
            f"domain.time_limit={self._limit} cannot hold: EnvPool's {self._task} ends its "
            f"episodes after {self._own} steps, whatever it is told."
        )

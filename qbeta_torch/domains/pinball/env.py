"""Pinball as a domain, a batched simulator and a Gymnasium environment."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit
from PIL import Image, ImageDraw

from qbeta_torch.domains.interface import Domain, Simulator, SimulatorEnv
from qbeta_torch.domains.pinball.board import Board, parse_board, read_board, require_free
from qbeta_torch.domains.pinball.physics import MAX_COMPONENT, step_balls
from qbeta_torch.errors import InputError

STEP_REWARD = -1.0
HOLE_REWARD = 10_000.0
MAX_SPEED = MAX_COMPONENT * 2**0.5
FRAME_SIDE = 400


class Pinball(Domain):
    """Steer a ball past obstacles into a hole."""

    move_names = ("+x", "+y", "-x", "-y", "coast")
    TIME_LIMIT = 500

    def __init__(
        self, board: Board, time_limit: int | None = None, landmark_starts: float = 0.0
    ) -> None:
        self.board = board
        self._landmark_starts = landmark_starts
        self.time_limit = time_limit or self.TIME_LIMIT
        self.observation_space = gym.spaces.Box(
            np.array([0, 0, -MAX_SPEED, -MAX_SPEED], np.float32),
            np.array([1, 1, MAX_SPEED, MAX_SPEED], np.float32),
        )
        self.action_space = gym.spaces.Discrete(len(self.move_names))

    def batched(self, size: int) -> "PinballSimulator":
        return PinballSimulator(self, size)

    def for_training(self, size: int) -> "PinballSimulator":
        return PinballSimulator(self, size, self._landmark_starts)

    def single(self, render: bool = False) -> gym.Env[Any, Any]:
        return TimeLimit(PinballEnv(self, "rgb_array" if render else None), self.time_limit)


class PinballSimulator(Simulator):
    """Many balls on one board."""

    def __init__(self, domain: Pinball, size: int, landmark_starts: float = 0.0) -> None:
        super().__init__(np.zeros((size, 4)), domain.time_limit)
        self._board = board = domain.board
        outside_hole = np.hypot(*(board.landmarks - board.hole[:2]).T) > board.hole[2]
        self._landmarks = board.landmarks[outside_hole]
        self._landmark_starts = landmark_starts if outside_hole.any() else 0.0

    @property
    def observations(self) -> np.ndarray:
        return self.states.astype(np.float32)

    def _starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        states = np.zeros((count, 4))
        states[:, :2] = self._board.starts[rng.integers(len(self._board.starts), size=count)]
        if self._landmark_starts:
            moved = rng.random(count) < self._landmark_starts
            states[moved, :2] = rng.choice(self._landmarks, moved.sum())
        return states

    def _advance(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        board = self._board
        sunk = step_balls(self.states, actions, board.edges, board.ball_radius, board.hole)
        return np.where(sunk, HOLE_REWARD, STEP_REWARD), sunk


class PinballEnv(SimulatorEnv):
    """One ball, as a Gymnasium environment."""

    def __init__(self, domain: Pinball, render_mode: str | None) -> None:
        super().__init__(domain, domain.batched(1), render_mode)
        self.board = domain.board

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """`options={"state": [x, y, vx, vy]}` places the ball."""
        super().reset(seed=seed)
        if options and "state" in options:
            state = np.asarray(options["state"], float)
            if not self.observation_space.contains(state.astype(np.float32)):
                raise InputError(f"state={state.tolist()} is not in {self.observation_space}.")
            require_free(self.board, state[None, :2], "The position")
            self._simulator.states[0] = state
        return self._observation(), {}

    def _frame(self) -> np.ndarray:
        image = self._background.copy()
        x, y = self._simulator.states[0, :2]
        _disc(image, x, y, self.board.ball_radius, "#d55e00")
        return np.array(image.reduce(2))

    @cached_property
    def _background(self) -> Image.Image:
        """Drawn at twice the size, for smooth edges. As in the literature, y points down."""
        image = Image.new("RGB", (2 * FRAME_SIDE, 2 * FRAME_SIDE), "#f5f5f0")
        for polygon in self.board.polygons:
            ImageDraw.Draw(image).polygon((polygon * image.width).ravel().tolist(), "#5a5a64")
        x, y, radius = self.board.hole
        _disc(image, x, y, radius, "#0072b2")
        for x, y in self.board.landmarks:
            _disc(image, x, y, 0.006, "black")
        return image


def _disc(image: Image.Image, x: float, y: float, radius: float, colour: str) -> None:
    box = np.array([x - radius, y - radius, x + radius, y + radius]) * image.width
    ImageDraw.Draw(image).ellipse(box.tolist(), colour)


def make_pinball(board: str = "simple", render_mode: str | None = None) -> PinballEnv:
    return PinballEnv(Pinball(parse_board(read_board(board), board)), render_mode)

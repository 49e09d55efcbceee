"""Stable-Baselines3's DQN on this project's batched Pinball, with or without landmark options."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from benchmarks.vector_env import PlainVecEnv
from qbeta_torch.agent.network import Perceptron
from qbeta_torch.domains.actions import draw_among
from qbeta_torch.domains.pinball.board import parse_board, read_board
from qbeta_torch.domains.pinball.env import HOLE_REWARD, STEP_REWARD, Pinball
from qbeta_torch.domains.pinball.physics import step_balls
from qbeta_torch.options.landmarks import Landmarks

BOARD = parse_board(read_board("simple"), "simple")
LANDMARKS = Landmarks(BOARD.landmarks)
# About the statistics that this project's learner finds for itself.
CENTRE, DEVIATION = np.array([0.45, 0.55, 0, 0]), np.array([0.25, 0.2, 0.4, 0.4])
GAMMA = 0.99
EVALUATIONS = 20


@dataclass(frozen=True)
class Rival:
    steps: int  # of the simulator
    every: int = 0  # steps between two choices of a landmark, or 0 for primitive actions
    envs: int = 64
    hidden: Sequence[int] = (128, 128)
    layer_norm: bool = False
    waves: int = 0
    n_steps: int = 3
    batch_size: int = 256
    train_freq: int = 1  # choices in each environment between two updates
    learning_rate: float = 1e-3
    tau: float = 0.2
    exploration: float = 0.3
    epsilon: float = 0.05


class Balls(PlainVecEnv):
    """An observation is the scaled state, any sine features, and with options their masks."""

    def __init__(self, rival: Rival, size: int, seed: int) -> None:
        self._every = rival.every
        self._states, self.lengths = np.zeros((size, 4)), np.zeros(size, np.int64)
        self.last_length = 0
        self._rng = rng = np.random.default_rng(seed)
        self._frequencies = rng.normal(size=(4, rival.waves)).astype(np.float32)
        self._phases = rng.uniform(0, 2 * np.pi, rival.waves).astype(np.float32)
        choices = len(LANDMARKS) if rival.every else len(Pinball.move_names)
        observations = gym.spaces.Box(-np.inf, np.inf, self.reset().shape[1:])
        super().__init__(size, observations, gym.spaces.Discrete(choices))

    def reset(self, where: Any = slice(None)) -> np.ndarray:
        self._states[where], self.lengths[where] = [*BOARD.starts[0], 0, 0], 0
        return self._observe()

    def step_async(self, actions: np.ndarray) -> None:
        self._choices = actions

    def step_wait(self) -> Any:
        sunk, reward = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, np.float32)
        for step in range(self._every or 1):
            actions = self._choices
            if self._every:
                actions = LANDMARKS.act(self._states, actions, self._rng)
            now = step_balls(self._states, actions, BOARD.edges, BOARD.ball_radius, BOARD.hole)
            reward += ~sunk * GAMMA**step * np.where(now, 1, STEP_REWARD / HOLE_REWARD)
            self.lengths += ~sunk
            sunk |= now
        done = sunk | (self.lengths >= Pinball.TIME_LIMIT)
        observations = self._observe()
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for row in np.flatnonzero(done):
            infos[row] = {
                "terminal_observation": observations[row],
                "TimeLimit.truncated": not sunk[row],
            }
            self.last_length = int(self.lengths[row])
        return self.reset(done) if done.any() else observations, reward, done, infos

    def _observe(self) -> np.ndarray:
        scaled = ((self._states - CENTRE) / DEVIATION).astype(np.float32)
        parts = [scaled, np.sin(scaled @ self._frequencies + self._phases)]
        if self._every:
            parts.append(LANDMARKS.status(self._states, None)[0])
        return np.concatenate(parts, 1, dtype=np.float32)

    def close(self) -> None:
        pass


class MaskedQNetwork(QNetwork):
    """Keeps options that cannot start out of every maximum, the target's included."""

    def forward(self, obs: Any) -> torch.Tensor:
        return super().forward(obs).masked_fill(obs[:, -len(LANDMARKS) :] == 0, -1e9)


class OptionDQN(DQN):
    def _sample_action(self, learning_starts: int, *_: Any, **__: Any) -> Any:
        """Explore in each environment by itself, among the options that can start."""
        observations: Any = self._last_obs
        rng = self.action_space.np_random
        choices = self.policy.predict(observations)[0]
        rate = 1 if self.num_timesteps < learning_starts else self.exploration_rate
        exploring = rng.random(len(choices)) < rate
        choices[exploring] = draw_among(observations[exploring, -len(LANDMARKS) :] > 0, rng)
        return choices, choices


def build(rival: Rival, seed: int) -> DQN:
    class Policy(DQNPolicy):
        def make_q_net(self) -> QNetwork:
            arguments = self._update_features_extractor(self.net_args, features_extractor=None)
            network = (MaskedQNetwork if rival.every else QNetwork)(**arguments)
            if rival.layer_norm:
                body = Perceptron(network.features_dim, rival.hidden)
                network.q_net = torch.nn.Sequential(body, network.q_net[-1])
            return network

    return (OptionDQN if rival.every else DQN)(
        Policy,
        Balls(rival, rival.envs, seed),
        learning_rate=lambda remaining: rival.learning_rate * max(remaining, 0),
        buffer_size=rival.steps // (rival.every or 1),
        learning_starts=1000,
        batch_size=rival.batch_size,
        tau=rival.tau,
        gamma=GAMMA ** (rival.every or 1),
        train_freq=rival.train_freq,
        n_steps=rival.n_steps,
        target_update_interval=rival.train_freq * rival.envs,
        exploration_fraction=rival.exploration,
        exploration_final_eps=rival.epsilon,
        policy_kwargs={"net_arch": list(rival.hidden), "optimizer_kwargs": {"fused": True}},
        seed=seed,
        device="cpu",
    )


class Stopwatch(BaseCallback):
    """Records seconds of training and the greedy path's length, with the clock stopped."""

    def __init__(self, rival: Rival, seed: int) -> None:
        super().__init__()
        self.curve: list[tuple[float, float]] = []
        self._ball = Balls(rival, 1, seed)
        self._seconds = 0.0

    def _on_training_start(self) -> None:
        self._started = time.perf_counter()

    def _on_step(self) -> bool:
        done = self.num_timesteps / self.locals["total_timesteps"]
        if len(self.curve) + 1 <= min(done * EVALUATIONS, EVALUATIONS - 1):
            self._evaluate()
        return True

    def _on_training_end(self) -> None:
        self._evaluate()

    def _evaluate(self) -> None:
        self._seconds += time.perf_counter() - self._started
        observations: Any = self._ball.reset()
        done = np.zeros(1, bool)
        while not done[0]:  # one episode is all there is: nothing in it is random
            choices = self.model.policy.predict(observations)[0]
            observations, _, done, _ = self._ball.step(choices)
        self.curve.append((self._seconds, self._ball.last_length))
        self._started = time.perf_counter()


def learning_curve(rival: Rival, seed: int) -> list[tuple[float, float]]:
    stopwatch = Stopwatch(rival, seed)
    build(rival, seed).learn(rival.steps // (rival.every or 1), stopwatch)
    return stopwatch.curve

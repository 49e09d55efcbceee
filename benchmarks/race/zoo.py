"""SAC as a user would run it: on one plain environment, with the RL Baselines3 Zoo's settings."""

from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import FlattenObservation
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from benchmarks.race.course import Point, Stopwatch, Task
from benchmarks.race.peers import ENDLESS
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.assembly.runtime import isolate_torch

LIBRARIES = {"SAC (SB3)": "stable_baselines3", "SAC (SBX)": "sbx"}

# From hyperparams/sac.yml of https://github.com/DLR-RM/rl-baselines3-zoo (Raffin, 2020).
# It has no SAC for the Control Suite or FetchPush, which get its MUJOCO and GOALS.
MUJOCO = {"learning_starts": 10_000}
BIPEDAL = MUJOCO | {
    "learning_rate": 7.3e-4,
    "buffer_size": 300_000,
    "gamma": 0.98,
    "tau": 0.02,
    "train_freq": 64,
    "gradient_steps": 64,
    "use_sde": True,
    "policy_kwargs": {"log_std_init": -3, "net_arch": [400, 300]},
}
GOALS = {
    "gamma": 0.95,
    "learning_rate": 1e-3,
    "learning_starts": 1000,
    "replay_buffer_class": HerReplayBuffer,
}
REACH = GOALS | {"policy_kwargs": {"net_arch": [64, 64]}}


@dataclass(frozen=True)
class ZooSac:
    library: str
    settings: dict[str, Any]

    def run(self, task: Task, seed: int) -> list[Point]:
        config, has_goals = task.config(seed), "replay_buffer_class" in self.settings
        with ExitStack() as resources:
            isolate_torch(config, resources)
            domain = build_problem(config, {}).domain

            def make() -> gym.Env[Any, Any]:
                env = resources.enter_context(domain.single())
                return env if has_goals else FlattenObservation(env)

            # The Zoo normalises observations and rewards for goals alone.
            env = VecNormalize(
                DummyVecEnv([make]), norm_obs=has_goals, norm_reward=has_goals, gamma=0.95
            )
            policy = "MultiInputPolicy" if has_goals else "MlpPolicy"
            settings = deepcopy(self.settings) | {"seed": seed, "device": "cpu"}  # SAC edits them
            model, scored = import_module(self.library).SAC(policy, env, **settings), make()
            scored.reset(seed=seed + 1)

            def evaluate(episodes: int) -> float:
                return float(np.mean([_play(model, scored)[task.measure] for _ in range(episodes)]))

            stopwatch, train = Stopwatch(task, evaluate), model.train

            def train_first(**sizes: int) -> None:
                with stopwatch.stopped():  # JAX compiles now, and start-up counts for no learner
                    train(**sizes)
                model.train = train

            model.train = train_first
            model.learn(ENDLESS, lambda *_: stopwatch.goes_on(model.num_timesteps), None)
        return stopwatch.curve


def in_both_libraries(settings: dict[str, Any]) -> dict[str, ZooSac]:
    return {name: ZooSac(library, settings) for name, library in LIBRARIES.items()}


def _play(model: Any, env: gym.Env[Any, Any]) -> dict[str, float]:
    (observation, info), total, is_over = env.reset(), 0.0, False
    while not is_over:
        action, _ = model.predict(model.env.normalize_obs(observation), deterministic=True)
        observation, reward, terminated, truncated, info = env.step(action)
        total, is_over = total + float(reward), terminated or truncated
    return {"return": total, "success": info.get("is_success", 0.0)}

"""Prints the value that the general agent learns where all of it comes from a very rare prize."""

import itertools
import tempfile
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

import qbeta_torch

PERIOD, STEPS, SEEDS = 4000, 300_000, (1, 2, 3, 4)
VARIANTS: list[dict[str, Any]] = [{}, {"learner.recency": 0}]
STATE = np.zeros(1, np.float32)


class Raffle(gym.Env[np.ndarray, Any]):
    """An episode is one step, and is worth 1. All copies share the tickets, so no run is lucky."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(1)

    def __init__(self, tickets: Iterator[int]) -> None:
        self._tickets = tickets

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, Any]:
        super().reset(seed=seed)
        return STATE.copy(), {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, Any]:
        wins = next(self._tickets) % PERIOD == 0
        return STATE.copy(), float(PERIOD * wins), True, False, {}


def learned_value(settings: dict[str, Any], seed: int) -> float:
    tickets = itertools.count(int(np.random.default_rng(seed).integers(PERIOD)))
    with tempfile.TemporaryDirectory() as folder:
        run = qbeta_torch.train(
            env=lambda: Raffle(tickets),
            steps=STEPS,
            seed=seed,
            evaluation={"every": STEPS},  # an evaluation on the way would take tickets
            run_dir=folder,
            progress=False,
            **settings,
        )
        return float(run.agent.q_values(STATE[None])[0, 0])


if __name__ == "__main__":
    for variant in VARIANTS:
        values = ", ".join(f"{learned_value(variant, seed):.2f}" for seed in SEEDS)
        print(f"{variant or 'The defaults'}: {values}", flush=True)

"""This project's engine, memory, visit counts and encoders, as Stable-Baselines3 takes them."""

import math
from collections import deque
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor

from benchmarks.vector_env import PlainVecEnv
from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.reading import ROWS
from qbeta_torch.agent.states import States
from qbeta_torch.discovery.counts import SAMPLE_STEPS, VisitCounts
from qbeta_torch.domains.interface import BatchedEnv
from qbeta_torch.domains.parts import Part
from qbeta_torch.domains.spaces import take

KEPT_STEPS, FIRST_FIT = 100_000, 1000
_UNUSED = np.zeros(0)
_DTYPES = {
    "planes": torch.uint8,
    "codes": torch.uint8,
    "category": torch.int64,
    "text": torch.int32,
}


class SameInputs(PlainVecEnv):
    """An observation is the parts that this project's network gets, side by side."""

    def __init__(
        self,
        env: BatchedEnv,
        actor: Actor,
        rng: np.random.Generator,
        reward_scale: float = 1.0,
        bonus: float = 0.0,
    ) -> None:
        self._env, self._rng = env, rng
        self._reward_scale, self._bonus = reward_scale, bonus
        self._describe, self._copies = actor.policy.describe, np.arange(env.size)
        self._memory = actor.new_memory(env.size)
        parts = self._describe.layout.parts
        self._counts = VisitCounts(parts, env.size) if bonus else None
        self._steps: deque[tuple[np.ndarray, ...]] = deque(maxlen=KEPT_STEPS // env.size)
        self._fits_cells = bool(bonus) and parts[0].kind == "real"
        example = self.reset()
        highest = 255 if example.dtype == np.uint8 else np.inf
        space = gym.spaces.Box(
            0 if highest == 255 else -highest, highest, example.shape[1:], example.dtype.type
        )
        super().__init__(env.size, space, gym.spaces.Discrete(actor.policy.actions.count))

    def reset(self) -> np.ndarray:
        everywhere = np.ones(self._env.size, bool)
        self._env.reset(everywhere, self._rng)
        self._states = self._arrive(self._copies, everywhere)
        return _joined(self._states)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        result = self._env.step(self._actions)
        if self._memory:
            self._memory.last_action[:] = self._actions
        finished, cut = result.finished, np.flatnonzero(result.truncated)
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        if len(cut):
            final = _joined(self._arrive(cut, np.zeros(len(cut), bool)))
            for row, observation in zip(cut, final, strict=True):
                infos[row] = {"terminal_observation": observation, "TimeLimit.truncated": True}
        if finished.any():
            self._env.reset(finished, self._rng)
        states = self._arrive(self._copies, finished)
        rewards = (result.reward * self._reward_scale).astype(np.float32)
        if self._counts:  # the reward of this project's novelty option
            assert states.first_visit is not None
            if (paid := states.first_visit & ~finished).any():
                visits = self._counts.counts([part[paid] for part in states.parts])
                rewards[paid] += self._bonus * visits**-0.5
            if self._fits_cells:
                self._fit_cells(self._counts, states, ~finished)
        self._states = states
        return _joined(states), rewards, finished, infos

    def _fit_cells(self, counts: VisitCounts, states: States, going_on: np.ndarray) -> None:
        """Real numbers are counted on a grid, fitted to recent steps as this project's is."""
        self._steps.append((going_on, *self._states.parts, *states.parts))
        if counts.refit_is_due and len(self._steps) * self.num_envs > FIRST_FIT:
            kept, *columns = (np.concatenate(each) for each in zip(*self._steps, strict=True))
            columns = [column[kept] for column in columns]
            before, after = columns[: len(states.parts)], columns[len(states.parts) :]
            some = self._rng.permutation(len(after[0]))[:SAMPLE_STEPS]
            counts.refit([p[some] for p in before], [p[some] for p in after], [after])

    def _arrive(self, copies: np.ndarray, fresh: np.ndarray) -> States:
        parts = self._describe.parts(take(self._env.observations, copies))
        states = States(parts, _UNUSED, _UNUSED)
        for watcher in (self._counts, self._memory):
            if watcher:
                states = watcher.arrive(states, copies, fresh)
        return states

    def close(self) -> None:
        self._env.close()


def _joined(states: States) -> np.ndarray:
    """The race's codes, planes, categories and flags all fit in bytes."""
    # The encoder reads a word's hash modulo ROWS², which a float holds exactly.
    parts = [part % ROWS**2 if part.dtype == np.int32 else part for part in states.parts]
    wide = any(part.dtype in (np.float32, np.int32) for part in parts)
    parts = [part.reshape(len(part), -1) for part in parts]
    return np.hstack(parts, dtype=np.float32 if wide else np.uint8, casting="unsafe")


def split(observations: Tensor, parts: Sequence[Part]) -> list[Tensor]:
    """Undo `_joined`."""
    pieces = observations.split([math.prod(part.shape) for part in parts], 1)
    return [
        piece.to(_DTYPES.get(part.kind, piece.dtype)).contiguous().view(-1, *part.shape)
        for part, piece in zip(parts, pieces, strict=True)
    ]


class SameEncoders(BaseFeaturesExtractor):
    """Encoders with weights are the peer's own. Those without are `network`'s, statistics too."""

    def __init__(self, observation_space: gym.Space[Any], network: QNetwork) -> None:
        width = network.body.get_submodule("0").in_features
        assert isinstance(width, int)
        super().__init__(observation_space, width)
        self._network = deepcopy(network)
        self._network.body = torch.nn.Identity()
        del self._network.head
        for index, shared in enumerate(network.encoders):
            if not list(shared.parameters()):
                self._network.encoders[index] = shared

    def forward(self, observations: Tensor) -> Tensor:
        return self._network.encode(split(observations, self._network.parts))

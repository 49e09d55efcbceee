"""Stacked frames, with each frame stored once."""

from typing import Any

import numpy as np

from qbeta_torch.domains.parts import Part


class FrameStore:
    """Keeps the newest frame of each stack, by environment and time.

    A stack that does not continue the one before, as at an episode's start, also keeps its older
    frames. So every stack comes back exactly, however the environment pads it.
    """

    def __init__(self, part: Part, envs: int, length: int) -> None:
        self._shape, self._older = part.shape, part.frames - 1
        self._length = length + self._older  # the oldest stack reaches this much further back
        frame = int(np.prod(part.shape)) // part.frames
        self._frames: np.ndarray = np.zeros((envs, self._length, frame), part.dtype)
        self._previous: np.ndarray = np.zeros((envs, part.frames, frame), part.dtype)
        self._beginnings: dict[tuple[int, int], np.ndarray] = {}

    def add(self, stacks: np.ndarray, envs: np.ndarray, times: np.ndarray) -> None:
        stacks = stacks.reshape(len(envs), self._older + 1, -1)
        continues = (stacks[:, :-1] == self._previous[envs, 1:]).all((1, 2)) & (times > 0)
        self._frames[envs, times % self._length] = stacks[:, -1]
        self._previous[envs] = stacks
        for row, (env, time) in enumerate(zip(envs.tolist(), times.tolist(), strict=True)):
            self._beginnings.pop((env, time - self._length), None)
            if not continues[row]:
                self._beginnings[env, time] = stacks[row, :-1].copy()

    def stacks(self, envs: np.ndarray, times: np.ndarray) -> np.ndarray:
        shape, envs, times = times.shape, envs.ravel(), times.ravel()
        moments = times[:, None] + np.arange(-self._older, 1)
        stacks = self._frames[envs[:, None], moments % self._length]
        for row, (env, time) in enumerate(zip(envs.tolist(), times.tolist(), strict=True)):
            for age in range(self._older):
                if (older := self._beginnings.get((env, time - age))) is not None:
                    stacks[row, : self._older - age] = older[age:]
                    break
        return stacks.reshape(*shape, *self._shape)

    def state_dict(self, written: int) -> dict[str, Any]:
        return {
            "frames": self._frames[:, :written],
            "previous": self._previous,
            "beginnings": [[*key, older] for key, older in self._beginnings.items()],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._frames[:, : state["frames"].shape[1]] = state["frames"]
        self._previous[:] = state["previous"]
        self._beginnings = {(env, time): older for env, time, older in state["beginnings"]}

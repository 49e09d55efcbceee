"""What the rewards so far say: whether there is anything to exploit, and what did well."""

from typing import Any

import numpy as np


class RewardHistory:
    """The *usual* reward is the first one seen. In a sparse task nearly every step pays it."""

    def __init__(self, copies: int) -> None:
        self.first_signal: int | None = None  # the step of the first reward that told something
        self.succeeded = np.zeros(copies, bool)  # the current episode has beaten the usual reward
        self.usual: float | None = None

    def observe(self, rewards: np.ndarray, terminated: np.ndarray, steps: int) -> None:
        if self.usual is None:
            self.usual = float(np.sort(rewards)[(len(rewards) - 1) // 2])
        # Where every step costs or pays the same, an episode's end is the signal.
        usual = self.usual
        self.succeeded |= (rewards > usual) | (terminated & (rewards == usual) & (usual < 0))
        if self.first_signal is None and ((rewards != usual) | (terminated & (usual != 0))).any():
            self.first_signal = steps

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.first_signal, self.usual = state["first_signal"], state["usual"]
        self.succeeded[:] = state["succeeded"]

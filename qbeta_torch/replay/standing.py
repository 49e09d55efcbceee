"""How the agent's episodes compare with a guide's or with logged ones."""

from typing import Any

import numpy as np

LATEST = 32  # episodes of the agent's own
FADED_AT = 0.5  # of the run. After that nothing is imitated, so the policy may pass any advice


def fade(progress: float) -> float:
    return max(1 - progress / FADED_AT, 0.0)


class Standing:
    """The returns of the agent's latest episodes, in the environments that explore least."""

    def __init__(self, envs: int) -> None:
        self._first_calm = envs // 2
        self._returns, self._lowest = np.zeros(0), np.inf

    def add(self, envs: np.ndarray, returns: np.ndarray) -> None:
        if len(calm := returns[envs >= self._first_calm]):
            self._returns = np.append(self._returns, calm)[-LATEST:]
            self._lowest = min(self._lowest, float(self._returns.mean()))

    def behind(self, returns: Any) -> np.ndarray:
        """Return how much of the way to each return the agent has yet to go, from 1 to 0.

        The way begins at the agent's worst, so no unit or offset of the rewards matters.
        """
        if not len(self._returns):
            return np.ones(np.shape(returns), np.float32)
        gaps = np.maximum(returns - self._returns.mean(), 0)
        return np.asarray(gaps / np.maximum(returns - self._lowest, 1e-300), np.float32)

    def state_dict(self) -> dict[str, Any]:
        return {"returns": self._returns, "lowest": self._lowest}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._returns, self._lowest = state["returns"], state["lowest"]

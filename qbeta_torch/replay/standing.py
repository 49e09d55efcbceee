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
        self.returns = np.zeros(0)

    def add(self, envs: np.ndarray, returns: np.ndarray) -> None:
        self.returns = np.append(self.returns, returns[envs >= self._first_calm])[-LATEST:]

    @property
    def level(self) -> float:
        return float(self.returns.mean()) if len(self.returns) else -np.inf

    def state_dict(self) -> dict[str, Any]:
        return {"returns": self.returns}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.returns = state["returns"]

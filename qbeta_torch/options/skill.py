"""A trained policy as an option."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from qbeta_torch.domains.spaces import Observations
from qbeta_torch.errors import InputError, brief
from qbeta_torch.options.option import Option


class Skill(Option):
    """Acts with a torch module, or with anything that has Stable-Baselines3's `predict`.

    A module maps a float batch of observations to a batch of actions or, with `scores=True`, to
    one score per action, of which the highest is taken. Both kinds act deterministically.
    """

    deterministic = True

    def __init__(
        self,
        policy: Any,
        *,
        name: str = "",
        scores: bool = False,
        can_start: Callable[[Any], bool] | None = None,
        end_probability: Callable[[Any], float] | None = None,
    ) -> None:
        if not hasattr(policy, "predict") and not isinstance(policy, torch.nn.Module):
            raise InputError(f"A Skill needs a torch module or a predict method: {brief(policy)}")
        self.name = name
        self._policy = policy
        self._scores = scores
        self._can_start = can_start or super().can_start
        self._end_probability = end_probability or super().end_probability

    def can_start(self, observation: Any) -> bool:
        return self._can_start(observation)

    def end_probability(self, observation: Any) -> float:
        return self._end_probability(observation)

    def act_batch(self, observations: Observations, rng: np.random.Generator) -> Any:
        if hasattr(self._policy, "predict"):
            return self._policy.predict(observations, deterministic=True)[0]
        parameter = next(self._policy.parameters(), torch.empty(0))
        with torch.no_grad():
            output = self._policy.eval()(_as_tensors(observations, parameter))
        return (output.argmax(-1) if self._scores else output).cpu().numpy()


def _as_tensors(observations: Observations, like: torch.Tensor) -> Any:
    if isinstance(observations, dict):
        return {key: _as_tensors(value, like) for key, value in observations.items()}
    if isinstance(observations, tuple):
        return tuple(_as_tensors(value, like) for value in observations)
    return torch.as_tensor(observations).to(like)

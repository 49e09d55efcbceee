"""A trained policy as an option."""

import inspect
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
    one score per action, of which the highest allowed one is taken. Both kinds act
    deterministically. `can_start` and `end_probability` are functions of an observation.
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

    def act_batch(
        self, observations: Observations, rng: np.random.Generator, action_masks: Any = None
    ) -> Any:
        masked = action_masks is not None and not action_masks.all()
        if hasattr(self._policy, "predict"):
            return self._predict(observations, action_masks if masked else None)
        parameter = next(self._policy.parameters(), torch.empty(0))
        with torch.no_grad():
            output = self._policy.eval()(_as_tensors(observations, parameter)).cpu()
        if self._scores and masked:
            output = output.masked_fill(torch.from_numpy(~action_masks), -torch.inf)
        return (output.argmax(-1) if self._scores else output).numpy()

    def _predict(self, observations: Observations, masks: np.ndarray | None) -> Any:
        predict, arguments = self._policy.predict, dict[str, Any]()
        if masks is not None and "action_masks" in inspect.signature(predict).parameters:
            arguments["action_masks"] = _for_each_axis(
                masks, getattr(self._policy, "action_space", None)
            )
        if is_ours := hasattr(
            self._policy, "option_names"
        ):  # it chooses its options anew each step
            arguments["episode_start"] = True
        actions, state = predict(observations, deterministic=True, **arguments)
        if state is not None and not (is_ours and len(state) == 1):
            raise InputError(
                f"The policy of skill {self.name!r} is recurrent: it has memory or history, in "
                "the state that predict returns. An option must choose by the observation alone."
            )
        return actions


def _for_each_axis(masks: np.ndarray, space: Any) -> np.ndarray:
    """sb3-contrib takes a MultiDiscrete space's flags axis by axis, joined end to end."""
    sizes = np.ravel(space.nvec if hasattr(space, "nvec") else masks.shape[1])
    grid, axes = masks.reshape(len(masks), *sizes), set(range(1, len(sizes) + 1))
    return np.hstack([grid.any(tuple(axes - {axis})) for axis in sorted(axes)])


def _as_tensors(observations: Observations, like: torch.Tensor) -> Any:
    if isinstance(observations, dict):
        return {key: _as_tensors(value, like) for key, value in observations.items()}
    if isinstance(observations, tuple):
        return tuple(_as_tensors(value, like) for value in observations)
    return torch.as_tensor(observations).to(like)

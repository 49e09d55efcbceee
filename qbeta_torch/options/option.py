"""The class that users write their own options with."""

from typing import Any

import numpy as np

from qbeta_torch.domains.spaces import Observations, batch_size, take


class Option:
    """A policy, where it can start, and where it ends. Only `act` is required.

    The methods see observations and return actions as the environment has them. Each has a
    `_batch` form that loops by default; override that one instead for speed. One option serves
    many environments at once, so it must keep no state between calls.

    A method with an argument `action_mask` (`action_masks` in its batch form) is given one flag
    for each action: whether the environment allows it. Taking a forbidden action is an error.

    An option that is `deterministic` also learns from the steps of other options. So does one with
    `action_probabilities`, if `epsilon_opt` is above 0.
    """

    #: Shown in TensorBoard and in errors. The class's name if empty.
    name: str = ""
    #: Set it if `act` never varies in a state: the action probabilities then follow from it.
    deterministic: bool = False

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> "Option":
        option = super().__new__(cls)
        option._arguments = (args, kwargs)  # lets a checkpoint say how to build it again
        return option

    def __init__(self) -> None:
        """Takes no arguments, unless a subclass does."""

    def can_start(self, observation: Any) -> bool:
        return True

    def act(self, observation: Any, rng: np.random.Generator) -> Any:
        """Return an action. Draw any randomness from `rng`, so that runs repeat."""
        raise NotImplementedError

    def end_probability(self, observation: Any) -> float:
        """The chance τ that the option ends on arriving here. β and ζ add early stops to it."""
        return 0.0

    def action_probabilities(self, observation: Any) -> Any:
        """Optional: one probability per action, for `all_options` and the exact solver."""
        raise NotImplementedError

    def can_start_batch(self, observations: Observations) -> Any:
        return [self.can_start(observation) for observation in _each(observations)]

    def act_batch(self, observations: Observations, rng: np.random.Generator) -> Any:
        return [self.act(observation, rng) for observation in _each(observations)]

    def end_probability_batch(self, observations: Observations) -> Any:
        return [self.end_probability(observation) for observation in _each(observations)]

    def action_probabilities_batch(self, observations: Observations) -> Any:
        return [self.action_probabilities(observation) for observation in _each(observations)]


def _each(observations: Observations) -> list[Any]:
    return [take(observations, row) for row in range(batch_size(observations))]

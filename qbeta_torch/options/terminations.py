"""The settings `beta` and `zeta`: chances of stopping an option before its own end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbeta_torch.domains.spaces import Observations, batch_size
from qbeta_torch.errors import InputError, brief
from qbeta_torch.schedules import LinearSchedule


@dataclass(frozen=True)
class StateFunction:
    """A user's function from a batch of observations to [N] or [N, options] probabilities."""

    function: Callable[[Observations], Any]
    key: str
    options: int

    def __call__(self, observations: Observations) -> np.ndarray:
        size = batch_size(observations)
        chances = np.asarray(self.function(observations), np.float32)
        fits = chances.shape in ((size,), (size, self.options))
        if not fits or not ((chances >= 0) & (chances <= 1)).all():
            raise InputError(
                f"The function for {self.key} returned {brief(chances)}. Expected numbers from "
                f"0 to 1 with shape ({size},) or ({size}, {self.options})."
            )
        return np.broadcast_to(chances.reshape(size, -1), (size, self.options)).copy()


StopChance = LinearSchedule | StateFunction


def stop_chance(setting: StopChance, observations: Observations, progress: float) -> Any:
    """Return the chance of stopping early, in a form that broadcasts to [N, options]."""
    return setting.at(progress) if isinstance(setting, LinearSchedule) else setting(observations)


def termination(end_probability: Any, early: Any) -> Any:
    """Return β(s, o) or ζ(s, o): the option ends by itself, or else it is stopped early."""
    return end_probability + (1 - end_probability) * early

"""All that learning needs to know about a batch of states."""

from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np

from qbeta_torch.domains.spaces import ObservationLayout, Observations, take
from qbeta_torch.errors import InputError, RunError, brief
from qbeta_torch.options.base import OptionSet

# Arrays that share their leading axes, by name:
#   part0, part1, …    the observation, as `ObservationLayout.split` gives it
#   can_start          [options]
#   end_probability    [options], τ
#   beta               [options], if the setting `beta` is a function of the state
States = dict[str, np.ndarray]

LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Describer:
    """Asks the options about observations once, so that training never has to again."""

    layout: ObservationLayout
    options: OptionSet
    beta_of_state: Callable[[Observations], np.ndarray] | None = None

    def network_input(self, observations: Observations) -> States:
        states = {f"part{i}": part for i, part in enumerate(self.layout.split(observations))}
        for part in states.values():
            if part.dtype == np.float32 and (row := first_not_finite(part)) >= 0:
                raise RunError(f"The observation {brief(take(observations, row))} is not finite.")
        return states

    def __call__(self, observations: Observations, action_masks: np.ndarray | None) -> States:
        states = self.network_input(observations)
        can_start, end_probability = self.options.status(observations, action_masks)
        # Even mid-option this is an error: the target policy may stop and choose anywhere.
        if (row := _first_without_any(can_start)) >= 0:
            raise InputError(
                f"No option can start in state {brief(take(observations, row))}. "
                f"The options are {brief(self.options.names)}."
            )
        states |= {"can_start": can_start, "end_probability": end_probability}
        if self.beta_of_state:
            states["beta"] = self.beta_of_state(observations)
        return states


@numba.njit(cache=True)
def first_not_finite(values: np.ndarray) -> int:
    """The first row with a number that 32 bits cannot hold, or −1."""
    for index, value in enumerate(values.flat):
        if not abs(value) <= LARGEST:
            return index // (values.size // len(values))
    return -1


@numba.njit(cache=True)
def _first_without_any(flags: np.ndarray) -> int:
    for row in range(len(flags)):
        if not flags[row].any():
            return row
    return -1

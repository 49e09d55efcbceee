"""All that learning needs to know about a batch of states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qbeta_torch.domains.actions import Masks
from qbeta_torch.domains.spaces import ObservationLayout, Observations, take
from qbeta_torch.errors import InputError, RunError, brief
from qbeta_torch.options.option_set import OptionSet

LARGEST = float(np.finfo(np.float32).max)


class States(NamedTuple):
    """Arrays that share their leading axes."""

    parts: tuple[np.ndarray, ...]  # the observation, as `ObservationLayout.split` gives it
    can_start: np.ndarray  # [options]
    end_probability: np.ndarray  # [options], τ
    beta: np.ndarray | None = None  # [options], if the setting `beta` is a function of the state
    action_mask: np.ndarray | None = None  # [actions], where actions are valued
    first_visit: np.ndarray | None = None  # the episode has not been in this cell before
    proposals: np.ndarray | None = None  # [options, …]: their actions, beside a learned policy

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "States":
        others = (None if array is None else change(array) for array in self[1:])
        return States(tuple(map(change, self.parts)), *others)  # type: ignore[arg-type]

    def at(self, rows: Any) -> "States":
        return self.mapped(lambda array: array[rows])

    def by_name(self) -> dict[str, np.ndarray]:
        """Return the arrays under the names that checkpoints store them by."""
        arrays = {f"part{index}": part for index, part in enumerate(self.parts)}
        others = zip(self._fields[1:], self[1:], strict=True)
        return arrays | {name: array for name, array in others if array is not None}

    @classmethod
    def from_names(cls, arrays: dict[str, np.ndarray]) -> "States":
        others = {name: array for name, array in arrays.items() if name in cls._fields}
        return cls(tuple(arrays[f"part{i}"] for i in range(len(arrays) - len(others))), **others)


@dataclass(frozen=True)
class StateBuilder:
    """Asks the options about observations once, so that training never has to again."""

    layout: ObservationLayout
    options: OptionSet
    beta_of_state: Callable[[Observations], np.ndarray] | None = None

    def parts(self, observations: Observations) -> tuple[np.ndarray, ...]:
        parts = tuple(self.layout.split(observations))
        for part in parts:
            if part.dtype == np.float32 and not (finite := np.isfinite(part)).all():
                row = finite.reshape(len(part), -1).all(1).argmin()
                raise RunError(f"The observation {brief(take(observations, row))} is not finite.")
        return parts

    def __call__(self, observations: Observations, masks: Masks) -> States:
        parts = self.parts(observations)
        can_start, end_probability = self.options.status(observations, masks)
        # Even mid-option this is an error: the target policy may stop and choose anywhere.
        if not can_start.all() and not (any_can := can_start.any(1)).all():
            row = any_can.argmin()
            raise InputError(
                f"No option can start in state {brief(take(observations, row))}. "
                f"The options are {brief(self.options.names)}."
            )
        beta = self.beta_of_state(observations) if self.beta_of_state else None
        return States(parts, can_start, end_probability, beta)


def require_finite_rewards(rewards: np.ndarray) -> None:
    if not (fits := np.abs(rewards) <= LARGEST).all():
        raise RunError(f"The environment gave a reward that is not finite: {rewards[~fits][0]}.")

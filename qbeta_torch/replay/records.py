"""What the buffer stores of a step, and what it hands to a learner."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qbeta_torch.agent.states import States


class Steps(NamedTuple):
    """Arrays that share their leading axes. A field that is None is not stored."""

    option: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    option_ended: np.ndarray  # the behaviour stopped the option in the state arrived in
    segment_end: np.ndarray  # the segment stops here, for that reason or any other
    ratio: np.ndarray | None = None  # [options], ρ, when all options are trained
    action: np.ndarray | None = None  # where actions are valued
    action_probability: np.ndarray | None = None
    advice: np.ndarray | None = None  # the action of a guide, or of a logged episode
    imitation: np.ndarray | None = None  # from 0 to 1: how much the policy is held to that

    def by_name(self) -> dict[str, np.ndarray]:
        named = zip(self._fields, self, strict=True)
        return {name: array for name, array in named if array is not None}


class Windows(NamedTuple):
    """B stretches of T consecutive steps."""

    states: States  # [T + 1, B, …]; step t leads from row t to row t + 1
    steps: Steps  # [T, B, …]
    valid: np.ndarray  # [T, B]: the row holds a step
    trace_ends: np.ndarray  # [T, B]: the next row does not continue this episode

    def ends_of_steps(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the parts before and after each step that arrived in a state, as [N, …]."""
        arrived, parts = self.valid & ~self.steps.terminated, self.states.parts
        return [part[:-1][arrived] for part in parts], [part[1:][arrived] for part in parts]


def joined(batches: Sequence[Windows]) -> Windows:
    def join(named: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {name: np.concatenate([each[name] for each in named], 1) for name in named[0]}

    if len(batches) == 1:
        return batches[0]
    return Windows(
        States.from_names(join([each.states.by_name() for each in batches])),
        Steps(**join([each.steps.by_name() for each in batches])),
        np.hstack([each.valid for each in batches]),
        np.hstack([each.trace_ends for each in batches]),
    )

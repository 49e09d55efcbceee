"""What the buffer stores of a step, and what it hands to a learner."""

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
    # Only for discovery:
    action: np.ndarray | None = None
    action_probability: np.ndarray | None = None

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

    def joined(self, other: "Windows") -> "Windows":
        def join(
            ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]
        ) -> dict[str, np.ndarray]:
            return {name: np.concatenate([array, theirs[name]], 1) for name, array in ours.items()}

        return Windows(
            States.from_names(join(self.states.by_name(), other.states.by_name())),
            Steps(**join(self.steps.by_name(), other.steps.by_name())),
            np.hstack([self.valid, other.valid]),
            np.hstack([self.trace_ends, other.trace_ends]),
        )

"""Gymnasium-Robotics' convention: goals in the observation, and a reward that follows from them."""

from contextlib import closing
from typing import Any

import numpy as np

from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.spaces import ObservationLayout
from qbeta_torch.errors import InputError

KEYS = ("achieved_goal", "desired_goal")
UNUSABLE = "Hindsight cannot be used: "


def goal_parts(layout: ObservationLayout) -> tuple[int, int] | None:
    """Return which parts the achieved and the desired goal are, if one can stand for the other."""
    paths = list(layout.leaves)
    if not all((key,) in paths for key in KEYS):
        return None
    achieved, desired = (paths.index((key,)) for key in KEYS)
    part = layout.parts[desired]
    first, second = (layout.leaves[(key,)] for key in KEYS)
    alike = first.part == part and np.array_equal(first.zero, second.zero)
    alike &= part.kind in ("real", "category", "codes")
    return (achieved, desired) if alike else None


class Goals:
    """The environment's own rules, over goals as they are stored."""

    def __init__(self, domain: Domain, layout: ObservationLayout) -> None:
        """Raises an InputError that says why, if the task has no such rules."""
        if not (parts := goal_parts(layout)):
            raise InputError(f"{UNUSABLE}the observation has no {' and '.join(KEYS)} of one kind.")
        self.achieved, self.desired = parts
        self._reward: Any
        self._leaf = layout.leaves[(KEYS[1],)]
        with closing(domain.single()) as env:
            self._reward, self._terminated = (
                env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None
                for name in ("compute_reward", "compute_terminated")
            )
            stored = layout.split(layout.as_batch(env.reset(seed=0)[0])[0])
        if not callable(self._reward):
            raise InputError(f"{UNUSABLE}the environment has no compute_reward.")
        both = np.concatenate([stored[self.achieved], stored[self.desired]])
        example = both[[0, 1, 0, 1, 0]], both[[1, 1, 0, 0, 1]]
        self._takes_batches = False
        try:
            one_by_one = self.rewards(*example)
        except Exception as error:
            raise InputError(
                f"{UNUSABLE}compute_reward needs more than the goals: {error!r}"
            ) from error
        self.best_reward = float(one_by_one.max())
        try:
            self._takes_batches = True
            self._takes_batches = np.allclose(self.rewards(*example), one_by_one)
        except Exception:  # the convention asks for batches, and many environments overlook that
            self._takes_batches = False
        try:
            self.ends(*example)
        except Exception:  # the base class of Gymnasium-Robotics leaves it abstract
            self._terminated = None

    def rewards(self, achieved: np.ndarray, desired: np.ndarray) -> np.ndarray:
        goals = self._as_given(achieved), self._as_given(desired)
        if self._takes_batches:
            return np.asarray(self._reward(*goals, {}), np.float32).reshape(len(achieved))
        rewards = [self._reward(*pair, {}) for pair in zip(*goals, strict=True)]
        return np.array(rewards, np.float32).reshape(len(achieved))

    def ends(self, achieved: np.ndarray, desired: np.ndarray) -> np.ndarray | None:
        """Return where reaching the goal ends the episode, if the environment can say."""
        if not self._terminated:
            return None
        pairs = zip(self._as_given(achieved), self._as_given(desired), strict=True)
        return np.array([bool(self._terminated(*pair, {})) for pair in pairs], bool)

    def _as_given(self, goals: np.ndarray) -> Any:
        space = self._leaf.space
        return (goals + self._leaf.zero).astype(space.dtype).reshape(len(goals), *space.shape)

"""Replays steps as if their goal had been one that the episode went on to reach."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.domains.goals import Goals
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Windows

log = logging.getLogger(__name__)

SHARE = 0.6  # of a batch
CANDIDATES = 8  # drawn for each window that is kept
AT_GOAL = 0.05  # the weight of a window that begins at its new goal, beside 1 for any other
# A step that ends an episode has no future, so this share of the goals come from other episodes.
ELSEWHERE = 0.25
NUDGE = 1e-3  # of the way between two goals, within which rounding may decide a reward


class Hindsight:
    """The "future" strategy of hindsight experience replay (Andrychowicz et al., 2017).

    It prefers windows after which the achieved goal moved, much as Zhao and Tresp (2018) do.
    """

    def __init__(self, buffer: TrajectoryBuffer, goals: Goals) -> None:
        self._buffer, self._goals = buffer, goals
        self.agrees = True  # compute_reward, with every real step so far
        self._highest = np.full(2, -np.inf, np.float32)  # reward of a step that went on, or ended

    def share(self, progress: float) -> float:
        return SHARE * self.agrees

    def sample(self, count: int, length: int, rng: np.random.Generator, progress: float) -> Windows:
        buffer, goals = self._buffer, self._goals
        firsts = buffer.draw_slots(CANDIDATES * count, rng)
        later = buffer.draw_later(firsts, rng)
        here, reached = (buffer.part(goals.achieved, slots) for slots in (firsts, later))
        weights = np.where(goals.rewards(here, reached) < goals.best_reward, 1, AT_GOAL)
        # The smallest exponential draws, each over its weight, are a weighted sample.
        kept = np.argsort(rng.exponential(size=len(firsts)) / weights)[:count]
        new_goals = np.where(rng.random((count, 1)) < ELSEWHERE, reached[:count], reached[kept])
        return self.relabelled(buffer.windows(firsts[kept], length), new_goals)

    def relabelled(self, windows: Windows, new_goals: np.ndarray) -> Windows:
        """Return the windows with one new goal each, and the rewards and ends that follow.

        The stored probabilities stay those of the behaviour, so the traces allow for actions that
        were chosen for another goal. An end that was not due to the goal, such as a crash, stays.
        """
        goals, steps, parts = self._goals, windows.steps, list(windows.states.parts)
        achieved, old = (_flat(parts[index][1:]) for index in (goals.achieved, goals.desired))
        parts[goals.desired] = np.tile(new_goals, (len(parts[0]), 1, 1))
        reward, terminated = self._outcomes(achieved, _flat(parts[goals.desired][1:]))
        if len(ended := np.flatnonzero(steps.terminated & windows.valid)):
            for_the_goal, by_the_goal = self._outcomes(achieved[ended], old[ended])
            reward[ended] += (steps.reward.ravel()[ended] - for_the_goal) * ~by_the_goal
            terminated[ended] |= ~by_the_goal
        reward, terminated = (each.reshape(windows.valid.shape) for each in (reward, terminated))
        imitation = None if steps.imitation is None else 0 * steps.imitation
        return Windows(
            windows.states._replace(parts=tuple(parts)),
            steps._replace(reward=reward, terminated=terminated, imitation=imitation),
            windows.valid,
            windows.trace_ends | terminated,
        )

    def _outcomes(self, achieved: np.ndarray, desired: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only a reward above all that episodes have gone on from can end one. Whether it does is
        for compute_terminated to say or, without that, for the real steps to show.
        """
        rewards, (going_on, ending) = self._goals.rewards(achieved, desired), self._highest
        ends = rewards > going_on
        said = self._goals.ends(achieved[ends], desired[ends])
        ends[ends] = ending > going_on if said is None else said
        return rewards, ends

    def check(self, parts: Sequence[np.ndarray], paid: np.ndarray, terminated: np.ndarray) -> None:
        """Compare compute_reward with real steps, which arrived in `parts`."""
        if not self.agrees:
            return
        goals = self._goals
        achieved, desired = parts[goals.achieved], parts[goals.desired]
        computed = goals.rewards(achieved, desired)
        same = np.isclose(computed, paid, rtol=1e-3, atol=1e-5)
        for index, kind in enumerate((~terminated, terminated)):
            self._highest[index] = computed.max(initial=self._highest[index], where=kind & same)
        # A crash may have a price of its own. A bonus may be for the goal, and so may not.
        crashed = terminated & (computed < goals.best_reward) & (paid < computed)
        for row in np.flatnonzero(~same & ~crashed):
            way = NUDGE * np.outer([-1, 1], desired[row] - achieved[row])
            near = achieved[[row, row]] + way.astype(achieved.dtype)
            if not np.isclose(goals.rewards(near, desired[[row, row]]), paid[row]).any():
                self.agrees = False
                log.warning(
                    "A step paid %g where compute_reward gives %g, so training goes on without "
                    "hindsight. A wrapper may have changed the reward or the goals.",
                    paid[row],
                    computed[row],
                )
                return

    def state_dict(self) -> dict[str, Any]:
        return {"agrees": self.agrees, "highest": self._highest}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.agrees, self._highest[:] = state["agrees"], state["highest"]


def _flat(part: np.ndarray) -> np.ndarray:
    return part.reshape(-1, part.shape[2])

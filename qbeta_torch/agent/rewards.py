"""What the rewards so far have been like. No sign, size or order of them is special."""

from typing import Any

import numpy as np

MAX_SAMPLES, RECOUNT_EVERY, FIRST_CALLS = 4096, 64, 64
FIRST_STEPS, NEARLY_ALL = 256, 0.75
DENSE = 0.5  # a density


class RewardHistory:
    """Says when there was first something to learn, and when a reward first stood out."""

    def __init__(self) -> None:
        self.first_nonzero: int | None = None  # the step
        self.varied = False  # two rewards have differed, or an episode has ended
        self.highest = self._highest_going_on = -np.inf  # of all steps, and of those not final
        self.density = 0.0  # the share of steps with a reward of their own, as where speed is paid
        self.lead = False  # such rewards, by themselves, have led to gains that chance did not earn
        self._records: list[list[float]] = []  # each new highest reward, with its step
        self._samples: list[float] = []  # one reward from every `_stride` calls
        self._calls, self._stride = 0, 1
        self._by_chance = 0.0  # the median reward of the first steps, before anything is learned
        self._cost_share = 0.0  # of the very first steps
        self._first_free: int | None = None  # the first step that had no cost

    def observe(self, rewards: np.ndarray, terminated: np.ndarray, steps: int) -> None:
        if self._calls % self._stride == 0:
            self._samples.append(float(rewards[len(self._samples) % len(rewards)]))
            if self._calls < FIRST_CALLS:
                self._by_chance = float(np.median(self._samples))
            if len(self._samples) == MAX_SAMPLES:
                self._samples, self._stride = self._samples[::2], 2 * self._stride
        if (self._calls + 1) % (RECOUNT_EVERY * self._stride) == 0:
            self.density = len(set(self._samples)) / len(self._samples)
            gains = np.greater(self._samples[len(self._samples) // 2 :], max(self._by_chance, 0))
            self.lead = self.density > DENSE and bool(gains.mean() > NEARLY_ALL)
        self._calls += 1
        self.highest = max(self.highest, float(rewards.max()))
        if self.first_nonzero is None and rewards.any():
            self.first_nonzero = steps
        if steps <= max(FIRST_STEPS, len(rewards)):
            self._cost_share += float(np.mean(rewards < 0) - self._cost_share) / self._calls
        if self._first_free is None and (rewards == 0).any():
            self._first_free = steps
        if not self.varied:  # where every step pays 0, an end alone says nothing
            self.varied = bool(
                ((rewards != self._samples[0]) | (terminated & (rewards != 0))).any()
            )
        going_on = rewards[~terminated].max(initial=self._highest_going_on)
        self._highest_going_on = float(going_on)
        found = np.where(rewards > 0, rewards, np.nextafter(rewards, np.inf, dtype=float))
        best = float(found.max(initial=-np.inf, where=(rewards > 0) | terminated))
        if best > (self._records[-1][0] if self._records else -np.inf):
            self._records.append([best, steps])

    @property
    def none_yet(self) -> bool:
        """Whether there has been nothing but the same few costs, or zeros."""
        spared = self._cost_share > 0.5 and self._first_free is not None  # of the usual cost
        graded = len(set(self._samples)) > max(len(self._samples) / 2, 2)
        return not (self.first_reward or spared or self.highest > 0 or graded)

    @property
    def first_reward(self) -> tuple[int, float] | None:
        """The step and size of the first reward above both 0 and what chance usually earns.

        Being spared a penalty is no find. An end is one, where every other step costs as much.
        So is a step that costs nothing where nearly all others do, as at a goal.
        """
        bar = max(self._by_chance, min(self._highest_going_on, 0)) + 1e-300
        for reward, step in self._records:
            if reward > bar and (reward > 1e-300 or self._highest_going_on < 0):
                return int(step), float(np.float32(reward))
        is_rare = self._cost_share >= NEARLY_ALL
        return (self._first_free, 0.0) if self._first_free and is_rare else None

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

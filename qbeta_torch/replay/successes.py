"""Keeps the episodes that stand out apart, so that a rare success can be replayed often."""

from typing import Any

import numpy as np

from qbeta_torch.agent.rewards import RewardHistory
from qbeta_torch.domains.interface import StepResult
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Windows

MAX_KEPT_STEPS, MAX_KEPT_BYTES, MAX_EPISODE_STEPS = 30_000, 2e8, 1000
RECENT_EPISODES, FEW_EPISODES = 200, 20
MARGIN = 0.25  # of the way from the median episode to the best, which one must pass to stand out
# Picking episodes by their outcome makes luck look like skill, so the share falls to nothing
# between these points of a run. What is learned after that has the true fixed point.
FADE_FROM, FADE_TO = 0.5, 0.8


class Successes:
    """An episode has two scores: its highest reward, and its return.

    Those that stand out by both are replayed or, if none does, by the first, or else by the second.
    So a prize counts even where penalties outweigh it, and a decoy stops counting once it is common
    or outdone. None is replayed where the rewards lead the way by themselves.
    """

    def __init__(
        self,
        buffer: TrajectoryBuffer,
        share: float,
        capacity: int,
        envs: int,
        rewards: RewardHistory,
    ) -> None:
        self._source, self._share, self._rewards = buffer, share, rewards
        first = buffer.windows(np.zeros(1, np.int64), 0).states
        affordable = int(MAX_KEPT_BYTES / sum(part.nbytes for part in first.parts))
        self._kept = buffer.empty_like(max(min(MAX_KEPT_STEPS, capacity, affordable), 2))
        self._longest = min(MAX_EPISODE_STEPS, self._kept.length - 1, buffer.length - 3)
        self._running = np.tile([-np.inf, 0.0], (envs, 1))  # the scores of unfinished episodes
        self._recent, self._scores = np.zeros((0, 2)), np.zeros((0, 2))  # of all, and of the kept
        self._spans = np.zeros((0, 2), np.int64)  # when each kept one begins, and its steps
        self._replayed = self._spans
        self._bar = np.full(2, np.inf)  # which a score must pass to stand out

    def prizes(self, rewards: np.ndarray) -> np.ndarray:
        """Flag the rewards that would make an episode stand out."""
        return np.asarray(rewards > np.float32(self._bar[0]))  # as the buffer rounds them

    def share(self, progress: float) -> float:
        fade = min(1, max(0, (FADE_TO - progress) / (FADE_TO - FADE_FROM)))
        return self._share * fade if len(self._replayed) and not self._rewards.lead else 0

    def observe(
        self, result: StepResult, lengths: np.ndarray, cut: np.ndarray, progress: float
    ) -> None:
        """Take note of a step that the buffer holds. `lengths` are those of the episodes, and `cut`
        flags those whose last state is stored.
        """
        running = self._running
        running[:, 0] = np.maximum(running[:, 0], result.reward)
        running[:, 1] += result.reward
        envs = result.finished.nonzero()[0]
        if len(envs) and progress < FADE_TO and self._longest > 0:
            self._recent = np.concatenate([self._recent, running[envs]])[-RECENT_EPISODES:]
            median = _median(self._recent)
            if len(self._recent) < RECENT_EPISODES:  # the first to end may all be successes
                median[0] = _median(np.concatenate([self._recent, np.delete(running, envs, 0)]))[0]
            best = np.concatenate([self._scores, running[envs]]).max(0)
            bar = self._bar = median + MARGIN * (best - median).clip(0)
            keep = envs[(running[envs] > bar).any(1) | (len(self._recent) <= FEW_EPISODES)]
            if len(keep):
                self._keep(keep, np.minimum(lengths[keep], self._longest), cut[keep])
            by_reward, by_return = (self._scores > bar).T
            ways = (by_reward & by_return, by_reward, by_return)
            self._replayed = self._spans[next(filter(np.any, ways), by_return)]
        self.forget_episodes(envs)

    def _keep(self, envs: np.ndarray, steps: np.ndarray, cut: np.ndarray) -> None:
        # The next episode's first state is stored already, and so is a cut one's last.
        begins = self._kept.copy_latest(self._source, envs, steps, skips=cut.astype(np.int64))
        spans = np.vstack([self._spans, np.column_stack([begins, steps])])
        whole = spans[:, 0] > spans[-1].sum() - self._kept.length  # not yet written over
        self._spans = spans[whole]
        self._scores = np.vstack([self._scores, self._running[envs]])[whole]

    def forget_episodes(self, envs: np.ndarray) -> None:
        self._running[envs] = -np.inf, 0.0

    def sample(self, count: int, length: int, rng: np.random.Generator, progress: float) -> Windows:
        begins, steps = self._replayed.T
        ends = steps.cumsum()
        draws = (rng.random(count) * ends[-1]).astype(np.int64)
        episodes = ends.searchsorted(draws, "right")
        firsts = begins[episodes] + ends[episodes] - 1 - draws
        return self._kept.windows(firsts % self._kept.length, length)

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: getattr(self, f"_{name}") for name in _ARRAYS}
        return arrays | {"kept": self._kept.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in _ARRAYS:
            setattr(self, f"_{name}", state[name])
        self._kept.load_state_dict(state["kept"])


def _median(rows: np.ndarray) -> np.ndarray:
    """`np.median` takes several times as long."""
    ranked = np.sort(rows, 0)
    return np.asarray(ranked[(len(rows) - 1) // 2] + ranked[len(rows) // 2]) / 2


_ARRAYS = ("running", "recent", "scores", "spans", "replayed", "bar")

"""What every learner is measured by: a task, its threshold, and a clock that stops to evaluate."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from qbeta_torch.config.composer import Composer
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.schema import Config

DOUBLINGS, MARKS_PER_DOUBLING = 3, 5  # so evaluations are 15% apart, from an eighth of a run
FINAL_EPISODES = 100

Evaluate = Callable[[int], float]  # the score over this many fresh episodes


@dataclass(frozen=True)
class Task:
    title: str
    overrides: str  # this project's run, which also gives the peers their engine and inputs
    measure: Literal["return", "length"]
    threshold: float
    episodes: int  # of an evaluation on the way
    peers_seconds: float  # the least that a peer gets
    peers_inputs: str = ""  # overrides, where the peers were tuned on other inputs

    def config(self, seed: int, more: str = "") -> Config:
        overrides = [*self.overrides.split(), *more.split(), f"seed={seed}", "device=cpu"]
        return fresh_config(Composer().compose(overrides).given)

    @property
    def goal(self) -> str:
        return (
            f"return {self.threshold:g}"
            if self.measure == "return"
            else f"{self.threshold:g} steps"
        )

    def best(self, *scores: float) -> float:
        return max(scores) if self.measure == "return" else min(scores)

    def passes(self, score: float) -> bool:
        return self.best(score, self.threshold) == score


class Point(NamedTuple):
    seconds: float
    steps: float
    score: float


@dataclass
class Stopwatch:
    """Counts the process's processor time, so that another process cannot slow a learner down."""

    task: Task
    evaluate: Evaluate
    curve: list[Point] = field(default_factory=list)
    _origin: float = field(default_factory=time.process_time)

    @property
    def seconds(self) -> float:
        return time.process_time() - self._origin

    def record(self, steps: int, final: bool) -> None:
        seconds = self.seconds
        score = self.evaluate(FINAL_EPISODES if final else self.task.episodes)
        self.curve.append(Point(seconds, steps, score))
        self._origin = time.process_time() - seconds


def first_pass(task: Task, curve: list[Point]) -> Point | None:
    """The next evaluation must pass too, if there is one, since a single pass may be luck."""
    for point, after in zip(curve, [*curve[1:], curve[-1]], strict=True):
        if task.passes(point.score) and task.passes(after.score):
            return point
    return None


def marks(end: float) -> list[float]:
    """When to evaluate, up to and including `end`."""
    return list(end * np.logspace(-DOUBLINGS, 0, DOUBLINGS * MARKS_PER_DOUBLING + 1, base=2))

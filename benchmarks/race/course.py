"""What every learner is measured by: a task, its threshold, and a clock that stops to evaluate."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from qbeta_torch.config.composer import Composer
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.schema import Config

FIRST_MARK, GROWTH = 1 / 32, 2**0.2  # of the time limit. So evaluations are 15% apart
FINAL_EPISODES = 100  # or four times those on the way, if that is fewer

Evaluate = Callable[[int], float]  # the score over this many fresh episodes
_COMPOSER = Composer()  # which remembers what Hydra has composed


@dataclass(frozen=True)
class Task:
    title: str
    overrides: str  # the task and its budget, with no learning setting
    measure: Literal["return", "length", "success"]
    threshold: float
    episodes: int  # of an evaluation on the way
    seconds: float  # the most that a learner gets
    peers_inputs: str = ""  # overrides that give the inputs which the peers were tuned on
    seeds: int = 5

    def config(self, seed: int, more: str = "") -> Config:
        overrides = [*self.overrides.split(), *more.split(), f"seed={seed}", "device=cpu"]
        return fresh_config(_COMPOSER.compose(overrides).given)

    @property
    def goal(self) -> str:
        forms = {"return": "return {:g}", "length": "{:g} steps", "success": "{:.0%} success"}
        return forms[self.measure].format(self.threshold)

    def best(self, *scores: float) -> float:
        return min(scores) if self.measure == "length" else max(scores)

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

    @contextmanager
    def stopped(self) -> Iterator[None]:
        seconds = self.seconds
        yield
        self._origin = time.process_time() - seconds

    def goes_on(self, steps: int, final: bool = False) -> bool:
        """Evaluate if that is due. A run ends at the time limit, or with two passes in a row."""
        seconds, task = self.seconds, self.task
        due = self.curve[-1].seconds * GROWTH if self.curve else task.seconds * FIRST_MARK
        final |= seconds >= task.seconds
        if seconds < due and not final:
            return True
        episodes = min(FINAL_EPISODES, 4 * task.episodes) if final else task.episodes
        with self.stopped():
            self.curve.append(Point(seconds, steps, self.evaluate(episodes)))
        return not final and sum(task.passes(point.score) for point in self.curve[-2:]) < 2


def first_pass(task: Task, curve: list[Point]) -> Point | None:
    """The next evaluation must pass too, if there is one, since a single pass may be luck."""
    for point, after in zip(curve, [*curve[1:], curve[-1]], strict=True):
        if task.passes(point.score) and task.passes(after.score):
            return point
    return None

"""A study's runs, lined up on one clock or another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from qbeta_torch.reports.tables import Row
from qbeta_torch.studies.plan import CLOCKS, LONG, Condition
from qbeta_torch.studies.trials import COLUMNS, POINTS

MIN_EVALUATIONS = 3  # within a comparison's horizon, or else its curve would be guesswork


class Chosen(NamedTuple):
    """The step size that tuning chose for an arm, and its runs."""

    candidate: dict[str, float]
    runs: list[np.ndarray]  # by seed: [evaluations, COLUMNS]
    horizon: int


def marks(horizon: float) -> np.ndarray:
    return np.linspace(0, horizon, POINTS + 1)[1:]


def resampled(runs: Sequence[np.ndarray], clock: str, horizon: float) -> np.ndarray:
    """[seeds, POINTS]"""
    return np.array([np.interp(marks(horizon), _ticks(run, clock), run[:, -1]) for run in runs])


def over_the_run(curves: np.ndarray) -> np.ndarray:
    return curves.mean(1)


def at_the_end(curves: np.ndarray) -> np.ndarray:
    """The last tenth."""
    return curves[:, -POINTS // 10 :].mean(1)


Score = Callable[[np.ndarray], np.ndarray]
Outcome = dict[tuple[str, Score], Chosen]  # by the clock and the score that it was tuned for


@dataclass(frozen=True)
class Results:
    """All runs of a study."""

    outcomes: dict[Condition, Outcome]

    @property
    def learners(self) -> list[str]:
        return sorted({condition.learner for condition in self.outcomes}, reverse=True)

    def horizon(self, condition: Condition, clock: str, score: Score = over_the_run) -> float:
        """How far it was planned to go on this clock, or else how far all its seeds got."""
        chosen = self._chosen(condition, clock, score)
        if (clock, over_the_run) in self.outcomes[condition]:
            return chosen.horizon
        return min(_ticks(run, clock)[-1] for run in chosen.runs)

    def curves(
        self, conditions: Sequence[Condition], clock: str, score: Score = over_the_run
    ) -> list[np.ndarray] | None:
        """[seeds, POINTS] for each, up to the horizon that all share, if that is far enough."""
        horizon = min(self.horizon(condition, clock, score) for condition in conditions)
        batches = [self._chosen(condition, clock, score).runs for condition in conditions]
        ticks = [_ticks(run, clock)[1:] for runs in batches for run in runs]
        if not horizon or min(np.sum(each <= horizon) for each in ticks) < MIN_EVALUATIONS:
            return None
        return [resampled(runs, clock, horizon) for runs in batches]

    def rows(self, measure: str) -> list[Row]:
        rows = []
        for condition, outcome in self.outcomes.items():
            at_its_best = condition.beta is None
            clocks = dict.fromkeys([*CLOCKS, *(c for c, _ in outcome), *["seconds"] * at_its_best])
            for clock, score in product(clocks, dict.fromkeys(score for _, score in outcome)):
                chosen, horizon = (
                    self._chosen(condition, clock, score),
                    self.horizon(condition, clock, score),
                )
                about = condition._asdict() | {"at_its_best": at_its_best} | chosen.candidate
                about |= {"tuned_for": score.__name__, "clock": clock}
                for seed, curve in enumerate(resampled(chosen.runs, clock, horizon)):
                    rows += [
                        about | {"seed": seed, "at": at, measure: value}
                        for at, value in zip(marks(horizon).round(3), curve, strict=True)
                    ]
        return rows

    def _chosen(self, condition: Condition, clock: str, score: Score) -> Chosen:
        outcome, clock = self.outcomes[condition], LONG if clock == "seconds" else clock
        aims = ((clock, score), (clock, over_the_run), ("steps", over_the_run))
        return next(outcome[aim] for aim in aims if aim in outcome)


def _ticks(run: np.ndarray, clock: str) -> np.ndarray:
    return run[:, COLUMNS.index("steps" if clock == LONG else clock)]

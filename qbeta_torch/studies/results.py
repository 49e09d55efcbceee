"""A study's runs, lined up on one clock or another."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qbeta_torch.reports.tables import Row
from qbeta_torch.studies.plan import CLOCKS, LONG, Cell
from qbeta_torch.studies.trials import COLUMNS, POINTS

MIN_EVALUATIONS = 3  # within a comparison's horizon, or else its curve would be guesswork


class Chosen(NamedTuple):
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


@dataclass(frozen=True)
class Results:
    outcomes: dict[Cell, dict[str, Chosen]]

    @property
    def learners(self) -> list[str]:
        return sorted({cell.learner for cell in self.outcomes}, reverse=True)

    def horizon(self, cell: Cell, clock: str) -> float:
        """How far the cell was planned to go on this clock, or else how far all its seeds got."""
        if clock in self.outcomes[cell]:
            return self.outcomes[cell][clock].horizon
        return min(_ticks(run, clock)[-1] for run in self._chosen(cell, clock).runs)

    def curves(self, cells: Sequence[Cell], clock: str) -> list[np.ndarray] | None:
        """Each cell's [seeds, POINTS] up to the horizon that all share, if that is far enough."""
        horizon = min(self.horizon(cell, clock) for cell in cells)
        batches = [self._chosen(cell, clock).runs for cell in cells]
        ticks = [_ticks(run, clock)[1:] for runs in batches for run in runs]
        if not horizon or min(np.sum(each <= horizon) for each in ticks) < MIN_EVALUATIONS:
            return None
        return [resampled(runs, clock, horizon) for runs in batches]

    def rows(self, measure: str) -> list[Row]:
        rows = []
        for cell, outcome in self.outcomes.items():
            for clock in dict.fromkeys([*CLOCKS, *outcome, *["seconds"] * (cell.beta is None)]):
                chosen, horizon = self._chosen(cell, clock), self.horizon(cell, clock)
                about = cell._asdict() | {"tuned": cell.beta is None} | chosen.candidate
                for seed, curve in enumerate(resampled(chosen.runs, clock, horizon)):
                    rows += [
                        about | {"seed": seed, "clock": clock, "at": at, measure: value}
                        for at, value in zip(marks(horizon).round(3), curve, strict=True)
                    ]
        return rows

    def _chosen(self, cell: Cell, clock: str) -> Chosen:
        outcome = self.outcomes[cell]
        return outcome.get(LONG if clock == "seconds" else clock) or outcome["steps"]


def _ticks(run: np.ndarray, clock: str) -> np.ndarray:
    return run[:, COLUMNS.index("steps" if clock == LONG else clock)]

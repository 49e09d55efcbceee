"""A study's two kinds of chart. Each has a row of panels for a comparison, one for each clock."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from qbeta_torch.reports import plots
from qbeta_torch.reports.intervals import over_seeds
from qbeta_torch.studies.plan import CLOCKS, Condition
from qbeta_torch.studies.results import Results, marks, over_the_run


@dataclass(frozen=True)
class Panels:
    """A figure of learning curves."""

    title: str
    lines: dict[str, list[Condition]]  # by label; a learning curve has one condition
    across: str | None = None  # beta or zeta for means over the run, or None for learning curves


@dataclass(frozen=True)
class Chart:
    """A figure of means."""

    name: str
    measure: str
    rows: list[Panels]
    limits: dict[Condition, float] = field(
        default_factory=dict
    )  # where a condition ends up, exactly
    clocks: Sequence[str] = CLOCKS
    axis: dict[str, Any] = field(default_factory=dict)  # for Axes.set

    def draw(self, results: Results, folder: Path) -> Path | None:
        rows = [row for row in self.rows if any(_planned(row, results))]
        if not rows:
            return None
        figure, grid = plots.panels(len(rows), len(self.clocks), width=3.3, sharey="row")
        for row, panels in zip(rows, grid, strict=True):
            for clock, axes in zip(self.clocks, panels, strict=True):
                (self._means if row.across else self._curves)(axes, row, results, clock)
                axes.set(**self.axis)
                axes.minorticks_off()
            panels[0].set_title(row.title, loc="left", weight="bold", size="medium")
            panels[0].set_ylabel(("mean " if row.across else "") + self.measure)
            entries = panels[0].get_legend_handles_labels()
            panels[-1].legend(*entries, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        dotted = " Dotted: the exact limit of the line of that colour." if self.limits else ""
        figure.suptitle(f"Means over seeds, with 95% bootstrap intervals.{dotted}", size="medium")
        return plots.save(figure, folder / f"{self.name}.png")

    def _curves(self, axes: Axes, row: Panels, results: Results, clock: str) -> None:
        plots.label_clock(axes, clock)
        for index, label, (condition,) in _planned(row, results):
            look = plots.style(index)
            if curves := results.curves([condition], clock):
                plots.draw_curve(
                    axes, marks(results.horizon(condition, clock)), curves[0], label, look
                )
            if condition in self.limits:
                axes.axhline(self.limits[condition], color=look["color"], **_limit_look(index))

    def _means(self, axes: Axes, row: Panels, results: Results, clock: str) -> None:
        lines = list(_planned(row, results))
        conditions = [condition for _, _, line in lines for condition in line]
        symbol = {"beta": "β", "zeta": "ζ"}[str(row.across)]
        axes.set_xticks(sorted({getattr(condition, str(row.across)) for condition in conditions}))
        curves = results.curves(conditions, clock)
        if not curves:
            axes.set_xlabel(symbol)
            note = f"not testable:\ntoo few {clock}\nin common"
            axes.text(0.5, 0.5, note, transform=axes.transAxes, ha="center", va="center")
            return
        horizon = EngFormatter(sep="")(
            float(f"{min(results.horizon(c, clock) for c in conditions):.3g}")
        )
        axes.set_xlabel(f"{symbol} (over {horizon} {clock})")
        scores = dict(zip(conditions, map(over_the_run, curves), strict=True))
        for index, label, line in lines:
            x, look = (
                [getattr(condition, str(row.across)) for condition in line],
                plots.style(index),
            )
            mean, low, high = over_seeds(np.transpose([scores[condition] for condition in line]))
            bars = np.maximum([mean - low, high - mean], 0)
            axes.errorbar(x, mean, bars, label=label, markersize=4, capsize=2, **look)
            if all(condition in self.limits for condition in line):
                limits = [self.limits[condition] for condition in line]
                axes.plot(x, limits, color=look["color"], **_limit_look(index))


def _limit_look(index: int) -> dict[str, Any]:
    """Limits often coincide, so each takes its own turn in the pattern."""
    return {"linestyle": (1.5 * index, (1.2, 3.3)), "linewidth": 1.8}


def _planned(row: Panels, results: Results) -> Iterator[tuple[int, str, list[Condition]]]:
    for index, (label, conditions) in enumerate(row.lines.items()):
        if planned := [condition for condition in conditions if condition in results.outcomes]:
            yield index, label, planned

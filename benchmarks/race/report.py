"""The race's table and figure."""

import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from benchmarks.race.course import Point, Task, first_pass
from qbeta_torch.colours import COLOURS
from qbeta_torch.reports.plots import draw_medians, panels, save
from qbeta_torch.reports.tables import markdown_table

OWN = "Q(β)"  # the general agent
COLUMNS = 4
NEVER = Point(math.inf, math.inf, math.nan)

Results = dict[Task, dict[str, list[list[Point]]]]  # by learner, a curve for each seed


def table(results: Results) -> str:
    rows = []
    for task, learners in results.items():
        for name, curves in learners.items():
            passes = [first_pass(task, curve) or NEVER for curve in curves]
            rows.append(
                {
                    "Task and threshold": f"{task.title}: {task.goal}" * (name == OWN),
                    "Learner": name,
                    "Seconds to it": _each([point.seconds for point in passes]),
                    "Thousand steps to it": _each([point.steps / 1000 for point in passes]),
                    "Our speed": verdict(task, learners) * (name == OWN),
                }
            )
    return markdown_table(rows)


def verdict(task: Task, learners: dict[str, list[list[Point]]]) -> str:
    """The best peer's median seconds to the threshold, over ours.

    A run that never got there needed more than the time it had, which makes the ratio a bound.
    """

    def least(name: str) -> float:
        return least_seconds(task, learners[name])

    def exact(name: str) -> bool:
        passing = _median(learners[name], lambda c: (first_pass(task, c) or NEVER).seconds)
        return passing == least(name)

    best = min(learners.keys() - {OWN}, key=least)
    bounds = {(True, True): "", (True, False): "over ", (False, True): "under "}
    bound = bounds.get((exact(OWN), exact(best)))
    return "undecided" if bound is None else f"{bound}{least(best) / least(OWN):.2f}×"


def least_seconds(task: Task, curves: list[list[Point]]) -> float:
    """The median seconds to the threshold, where a run that never got there counts its length."""
    return _median(curves, lambda curve: (first_pass(task, curve) or curve[-1]).seconds)


def _median(curves: list[list[Point]], of: Callable[[list[Point]], float]) -> float:
    return statistics.median(map(of, curves))


def _each(values: Sequence[float]) -> str:
    return f"{_number(statistics.median(values))} ({', '.join(map(_number, values))})"


def _number(value: float) -> str:
    if math.isinf(value):
        return "never"
    decimals = 2 if abs(value) < 1 else 1 if abs(value) < 100 else 0
    return f"{value:,.{decimals}f}".replace("-", "−")


def draw(results: Results, path: Path) -> None:
    cells = len(results) + 1  # the last holds the legend
    figure, grid = panels(math.ceil(cells / COLUMNS), min(cells, COLUMNS), width=2.9)
    names = dict.fromkeys(name for learners in results.values() for name in learners)
    colours = dict(zip(names, COLOURS, strict=False))
    for axes, (task, learners) in zip(grid.flat, results.items(), strict=False):
        for name, curves in learners.items():
            times = np.geomspace(max(c[0][0] for c in curves), max(c[-1][0] for c in curves), 40)
            # A run that has passed stops, and keeps its last score.
            scores = [np.interp(times, *np.array(curve)[:, ::2].T) for curve in curves]
            draw_medians(axes, times, scores, name, {"color": colours[name]})
        axes.axhline(task.threshold, color="black", linestyle=":", linewidth=1)
        axes.set(title=task.title, xscale="log", xlabel="seconds of training")
        axes.set_ylabel("steps to the goal" if task.measure == "length" else task.measure)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        if task.measure == "length":
            axes.invert_yaxis()  # so that up is better in every panel
    for axes in grid.flat[len(results) :]:
        axes.set_axis_off()
    keys = [Line2D([], [], color=colour, label=name) for name, colour in colours.items()]
    keys.append(Line2D([], [], color="black", linestyle=":", label="threshold"))
    grid.flat[len(results)].legend(
        handles=keys,
        loc="center",
        frameon=False,
        title="Medians and ranges.\nUp is better.",
    )
    save(figure, path)

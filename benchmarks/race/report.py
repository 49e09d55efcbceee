"""The race's table and figure."""

import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from benchmarks.race.course import Point, Task, first_pass
from qbeta_torch.colours import COLOURS
from qbeta_torch.reports.plots import panels, save
from qbeta_torch.reports.tables import markdown_table

OWN = "Q(β)"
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
                    "Final score": _each([curve[-1].score for curve in curves]),
                    "Seconds run": _number(_median(curves, lambda curve: curve[-1].seconds)),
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
    for axes, (task, learners) in zip(grid.flat, results.items(), strict=False):
        for colour, (name, curves) in zip(COLOURS, learners.items(), strict=False):
            layer = 3 if name == OWN else 2
            for curve in curves:
                seconds, _, scores = zip(*curve, strict=True)
                axes.plot(seconds, scores, color=colour, linewidth=1.1, alpha=0.75, zorder=layer)
                if point := first_pass(task, curve):
                    axes.plot(point.seconds, point.score, "o", color=colour, mec="white", zorder=4)
        axes.axhline(task.threshold, color="black", linestyle=":", linewidth=1)
        axes.set(title=task.title, xscale="log", xlabel="seconds of training")
        axes.set_ylabel("return" if task.measure == "return" else "steps to the goal")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        if task.measure == "length":
            axes.invert_yaxis()  # so that up is better in every panel
    for axes in grid.flat[len(results) :]:
        axes.set_axis_off()
    names = next(iter(results.values()))
    keys = [Line2D([], [], color=c, label=name) for c, name in zip(COLOURS, names, strict=False)]
    keys.append(Line2D([], [], color="black", linestyle=":", label="threshold"))
    keys.append(Line2D([], [], color="grey", linestyle="", marker="o", label="first pass"))
    grid.flat[len(results)].legend(
        handles=keys, loc="center", frameon=False, title="One line for each seed.\nUp is better."
    )
    save(figure, path)

"""The suite's stored results, as tables and one figure."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from benchmarks.suite.tasks import ABLATIONS, TASKS
from qbeta_torch.colours import COLOURS
from qbeta_torch.reports import plots
from qbeta_torch.reports.tables import Row, markdown_table, write_text

FIGURES = {
    "return": "return_mean",
    "success": "success_rate",
    "ends": "terminated_fraction",  # where only success ends an episode
    "length": "length_mean",
}
LOWER_IS_BETTER = ("length", "RMS error")
COLUMNS = 6


class Job(NamedTuple):
    """One run, and where its result is kept."""

    out: Path
    task: str
    without: str  # the name of an ablation, or ""
    seed: int
    share: float = 1.0  # of the task's budget

    @property
    def path(self) -> Path:
        name = re.sub(r"[^\w.]+", "-", self.task + f" without {self.without}" * bool(self.without))
        return self.out / name / f"{self.seed}.json"

    def result(self) -> Any:
        return json.loads(self.path.read_bytes())

    def scores(self) -> list[float]:
        """The measure at each evaluation. The exact error is known only at the end."""
        measure, result = TASKS[self.task].measure, self.result()
        if measure == "RMS error":
            return [result["summary"]["exact"]["rms_error"]]
        return [figures[FIGURES[measure]] for figures in result["curve"]]


def finished(out: Path, task: str, without: str = "") -> list[Job]:
    seeds = sorted(int(path.stem) for path in Job(out, task, without, 0).path.parent.glob("*.json"))
    return [Job(out, task, without, seed) for seed in seeds]


def write_report(out: Path) -> str:
    done = {name: jobs for name in TASKS if (jobs := finished(out, name))}
    tables = [[_row(name, jobs) for name, jobs in done.items()], _ablation_rows(out)]
    text = "\n\n".join(markdown_table(rows) for rows in tables if rows)
    if done:
        write_text(out / "suite.md", text + "\n")
        plots.save(_figure(done), out / "suite.png")
    return text


def _shown(values: Any) -> str:
    return ", ".join(f"{v:,.0f}" if abs(v) >= 100 else f"{v:.3g}" for v in np.ravel(values))


def _row(name: str, jobs: list[Job]) -> Row:
    task, finals = TASKS[name], [job.scores()[-1] for job in jobs]
    median, aim = np.median(finals), ""
    if task.aim is not None:
        met = median <= task.aim if task.measure in LOWER_IS_BETTER else median >= task.aim
        aim = f"{task.aim:g}" + " (missed)" * (not met)
    return {
        "Task": name,
        "Steps": EngFormatter(sep="")(task.steps),
        "Measure": task.measure,
        "Aim": aim,
        "Median": _shown(median),
        "Each seed": _shown(finals),
        "Seconds": f"{np.median([job.result()['seconds'] for job in jobs]):.0f}",
    }


def _ablation_rows(out: Path) -> list[Row]:
    """The mean over a run's evaluations shows how soon it learned."""
    return [
        {
            "Without": part,
            "Task": f"{name} ({TASKS[name].measure})",
            "Final": _shown([job.scores()[-1] for job in jobs]),
            "With it": _shown([job.scores()[-1] for job in whole]),
            "Mean on the way": _shown([np.mean(job.scores()) for job in jobs]),
            "Mean with it": _shown([np.mean(job.scores()) for job in whole]),
        }
        for part, (_, names) in ABLATIONS.items()
        for name in names
        if (jobs := finished(out, name, part)) and (whole := finished(out, name))
    ]


def _figure(done: dict[str, list[Job]]) -> Figure:
    drawn = {name: jobs for name, jobs in done.items() if TASKS[name].measure in FIGURES}
    rows = max(-(-len(drawn) // COLUMNS), 1)
    figure = Figure((2.3 * COLUMNS, 1.75 * rows + 0.4), dpi=80, layout="constrained")
    grid = figure.subplots(rows, COLUMNS, squeeze=False).ravel()
    for axes, (name, jobs) in zip(grid, drawn.items(), strict=False):
        task, steps = TASKS[name], np.array([point["steps"] for point in jobs[0].result()["curve"]])
        plots.draw_medians(axes, steps, [job.scores() for job in jobs], name, {"color": COLOURS[0]})
        if task.aim is not None:
            axes.axhline(task.aim, color=COLOURS[3], linestyle=":")
        if task.measure in ("success", "ends"):
            axes.set_ylim(-0.05, 1.05)
        axes.set_title(name, fontsize=9, loc="right" if len(name) > 20 else "center")
        axes.set(ylabel=task.measure, xlim=(0, None))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[len(drawn) :]:
        axes.set_axis_off()
    figure.supxlabel("Environment steps. Medians in the range of the seeds, with the aims dotted")
    return figure

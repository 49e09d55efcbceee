"""The look that all charts share."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from qbeta_torch.colours import COLOURS
from qbeta_torch.files import replacing
from qbeta_torch.reports.intervals import over_seeds
from qbeta_torch.reports.tables import one_line

MARKERS = "os^Dv<>"  # one for each colour, for print in grey
DASHES = ("-", "--", ":", "-.")
CLOCK_LABELS = {
    "steps": "environment steps",
    "decisions": "option decisions",
    "episodes": "episodes",
    "seconds": "seconds of training",
}


def style(index: int) -> dict[str, Any]:
    lap, place = divmod(index, len(COLOURS))
    return {"color": COLOURS[place], "marker": MARKERS[place], "linestyle": DASHES[lap % 4]}


def plain(text: Any, limit: int = 70) -> str:
    """Keep matplotlib from reading formulas in a text, or hiding it for a leading underscore."""
    line = one_line(text)
    line = line if len(line) <= limit else f"{line[: limit // 2]}…{line[-limit // 2 :]}"
    return (" " if line.startswith("_") else "") + line.replace("$", r"\$")


def panels(rows: int, columns: int, width: float = 4.0, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure((width * columns + 1.8, 2.9 * rows + 0.7), dpi=90, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def draw_curve(axes: Axes, x: np.ndarray, seeds: Any, label: str, look: dict[str, Any]) -> None:
    mean, low, high = over_seeds(seeds)
    axes.plot(x, mean, label=label, markevery=max(len(x) // 6, 1), markersize=4, **look)
    axes.fill_between(x, low, high, color=look["color"], alpha=0.18, linewidth=0)


def draw_medians(axes: Axes, x: np.ndarray, seeds: Any, label: str, look: dict[str, Any]) -> None:
    """Draw the median of [seeds, points], in a band from the lowest seed to the highest."""
    low, median, high = np.quantile(seeds, [0, 0.5, 1], axis=0)
    axes.plot(x, median, label=label, markevery=max(len(x) // 6, 1), markersize=4, **look)
    axes.fill_between(x, low, high, color=look["color"], alpha=0.12, linewidth=0)


def label_clock(axes: Axes, clock: str) -> None:
    axes.set_xlabel(CLOCK_LABELS[clock])
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if clock != "seconds":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def legend_beside(axes: Axes, columns: int = 1) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=columns)


def save(figure: Figure, path: Path) -> Path:
    with replacing(path) as file:
        figure.savefig(file, format="png")
    return path

"""`qbeta report`: learning curves, a summary and CSV files for any folder of runs."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qbeta_torch.config.schema import ReportCommand
from qbeta_torch.config.settings import flattened
from qbeta_torch.errors import InputError, brief, suggestion
from qbeta_torch.reports import plots
from qbeta_torch.reports.groups import Group, differing_keys, grouped, naming_keys, shown
from qbeta_torch.reports.intervals import over_seeds
from qbeta_torch.reports.reading import CODE, FINISHED, FOLDER, StoredRun, find_runs
from qbeta_torch.reports.tables import (
    Row,
    markdown_table,
    markdown_text,
    one_line,
    write_csv,
    write_text,
)

# The columns of the summary, and where summary.json has them.
MEASURES = {
    "return": "evaluation.return_mean",
    "discounted_return": "evaluation.discounted_return_mean",
    "length": "evaluation.length_mean",
    "terminated_fraction": "evaluation.terminated_fraction",
    "success_rate": "evaluation.success_rate",
    "cut_at": "evaluation.cut_at",
    "rms_error": "exact.rms_error",
    "policy_value": "exact.policy_value",
    "seconds": "seconds",
}
SHOWN = ("return", "discounted_return", "length", "success_rate", "cut_at", "rms_error")
AXIS_LABELS = {
    "eval/return": "return per episode",
    "eval/discounted_return": "discounted return",
    "eval/length": "episode length (steps)",
    "exact/rms_error": "RMS error of the values",
}
MAX_PANELS = 12


@dataclass(frozen=True)
class Report:
    """What `report` wrote."""

    directory: Path
    figure: Path
    groups: list[dict[str, Any]]  # as in summary.csv
    left_out: dict[str, str]  # each run that does not count, and why
    text: str  # what the command prints


def make_report(command: ReportCommand) -> Report:
    root = Path(command.runs).expanduser()
    runs = find_runs(root)
    left_out = {run.name: run.status for run in runs if run.status != FINISHED}
    if len(left_out) == len(runs):
        listed = "".join(f"\n  {one_line(f'{name}: {why}')}" for name, why in left_out.items())
        raise InputError(f"runs={root} holds no finished run:{listed}")
    finished = [run for run in runs if run.status == FINISHED]
    keys = differing_keys([run for run in runs if run.settings])
    # A key that only unfinished runs vary still has to show. Their folders' names give it away.
    shown_anyway = differing_keys(finished)
    swept = [
        key
        for key in finished[0].settings
        if key not in shown_anyway
        and any(
            re.search(rf"[_,]{re.escape(key.removesuffix('.name'))}=", name) for name in left_out
        )
    ]
    keys = list(dict.fromkeys(keys + swept))
    groups, metrics = grouped(finished, keys), _metrics(command.metric, finished)
    out = Path(command.out).expanduser() if command.out else root / "report"
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use out={out}: {error.strerror}.") from None

    names = naming_keys(groups) + swept
    summary = [_summary_row(group) for group in groups]
    write_csv(out / "summary.csv", summary)
    write_csv(out / "runs.csv", [_about(run, keys) | _measures(run) for run in runs])
    write_csv(out / "curves.csv", _curve_rows(runs, keys, metrics))
    figure = _draw(groups, names, metrics, command.clock, out / "curves.png")

    table = [_shown_row(group, names) for group in groups]
    notes = ["The final evaluation: means over seeds, with 95% intervals."]
    if others := [key for key in shown_anyway if key not in names]:
        notes.append(f"These keys differ too (see summary.csv): {', '.join(others)}.")
    if FOLDER in names:
        notes.append("Data that Python objects read is known by name only, so folders stay apart.")
    if CODE in names:
        notes.append(
            "code is a digest of your own code, files and variables, which differ between runs."
        )
    notes += [f"Left out: {name} ({why})." for name, why in left_out.items()]
    notes += [
        f"No curve of {metric} for {run.name}."
        for metric in metrics
        for run in finished
        if metric not in run.curves
    ]
    page = [markdown_table(table), *map(markdown_text, notes), "![Learning curves](curves.png)\n"]
    write_text(out / "report.md", "\n\n".join(page))
    text = "\n".join([markdown_table(table, raw=True), "", *map(one_line, notes)])
    return Report(out, figure, summary, left_out, text)


def _metrics(wanted: str | None, runs: list[StoredRun]) -> list[str]:
    known = sorted({tag for run in runs for tag in run.curves})
    if wanted and wanted not in known:
        listed = ", ".join(tag for tag in known if not tag.startswith("option_use"))
        raise InputError(
            f"metric={brief(wanted)} is in none of these runs.{suggestion(wanted, known)} They "
            f"have {one_line(listed) or 'no curves'}."
        )
    if wanted:
        return [wanted]
    predict = [
        run.settings["target_policy"] == "uniform" and "exact/rms_error" in run.curves
        for run in runs
    ]
    return ["eval/return", "eval/length"] * (not all(predict)) + ["exact/rms_error"] * any(predict)


def _measures(run: StoredRun) -> Row:
    summary = dict(flattened(run.summary))
    return {name: summary[key] for name, key in MEASURES.items() if key in summary}


def _values(group: Group) -> dict[str, list[float]]:
    """The measures that all of the group's runs have."""
    each = [_measures(run) for run in group.runs]
    return {name: [m[name] for m in each] for name in MEASURES if all(name in m for m in each)}


def _about(run: StoredRun, keys: list[str]) -> Row:
    settings = {key: run.settings.get(key) for key in keys}
    return {"run": run.name, "status": run.status, **settings, "seed": run.seed}


def _summary_row(group: Group) -> Row:
    row = group.settings | {"seeds": len(group.runs)}
    for name, values in _values(group).items():
        bounds = map(float, over_seeds(values))
        row |= dict(zip((name, f"{name}_low", f"{name}_high"), bounds, strict=True))
    return row


def _shown_row(group: Group, names: list[str]) -> Row:
    row: Row = {key: shown(group.settings[key]) for key in names} | {"seeds": len(group.runs)}
    values = _values(group)
    return row | {name: over_seeds(values[name]).text(4) for name in SHOWN if name in values}


def _curve_rows(runs: list[StoredRun], keys: list[str], metrics: list[str]) -> list[Row]:
    rows = []
    for run in runs:
        for metric in (metric for metric in metrics if metric in run.curves):
            clocks = [run.curve(metric, clock)[0] for clock in ("decisions", "episodes")]
            for (step, value), decisions, episodes in zip(run.curves[metric], *clocks, strict=True):
                counts = {
                    "step": int(step),
                    "decision": round(decisions),
                    "episode": round(episodes),
                }
                rows.append(_about(run, keys) | counts | {"metric": metric, "value": value})
    return rows


def _draw(
    groups: list[Group], names: list[str], metrics: list[str], clock: str, path: Path
) -> Path:
    # A row of panels for each domain, whose scales differ, or where there are too many lines.
    split = [key for key in names if key in ("domain.name", "domain.id")]
    if not split and len(groups) > len(plots.COLOURS) and len(names) > 1:
        split = names[:1]
    titles = list(dict.fromkeys(group.label(split) for group in groups))
    if len(titles) > MAX_PANELS:
        split, titles = [], [""]
    rest = [key for key in names if key not in split]
    labels = list(dict.fromkeys(group.label(rest) for group in groups))
    figure, grid = plots.panels(len(titles), len(metrics), width=4.6)
    legend_columns = math.ceil(len(labels) / 11)
    longest = max(len(plots.plain(label)) for label in labels)
    figure.set_figwidth(4.6 * len(metrics) + 0.8 + legend_columns * (0.09 * longest + 0.8))
    for group in groups:
        label, row = group.label(rest), grid[titles.index(group.label(split))]
        row[0].set_title(plots.plain(group.label(split), 50), loc="left")
        for axes, metric in zip(row, metrics, strict=True):
            axes.set_ylabel(AXIS_LABELS.get(metric) or plots.plain(metric))
            plots.label_clock(axes, clock)
            if curves := [run.curve(metric, clock) for run in group.runs if metric in run.curves]:
                x = _shared_points([x for x, _ in curves])
                count = f"n = {len(curves)}"
                name = plots.plain(f"{label} ({count})" if label else count, 80)
                seeds = [np.interp(x, *curve) for curve in curves]
                plots.draw_curve(axes, x, seeds, name, plots.style(labels.index(label)))
    for row in grid:
        if row[-1].lines:
            plots.legend_beside(row[-1], columns=legend_columns)
    if any(len(group.runs) > 1 for group in groups):
        figure.suptitle("Means over n seeds, with 95% intervals", size="medium")
    return plots.save(figure, path)


def _shared_points(clocks: list[np.ndarray]) -> np.ndarray:
    """Where every seed has been measured, so that none is extrapolated."""
    if all(np.array_equal(x, clocks[0]) for x in clocks):
        return clocks[0]
    first, last = max(x[0] for x in clocks), min(x[-1] for x in clocks)
    return np.linspace(first, last, max(map(len, clocks))) if first <= last else np.array([first])

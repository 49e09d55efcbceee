"""Races this project against Stable-Baselines3's PPO, DQN and SAC, each tuned for its task.

    python -m benchmarks.race            # about 35 minutes on two cores, on Linux
    python -m benchmarks.race --quick    # one seed of the two cheapest tasks

Run it again after an interruption, and it goes on. docs/reports/race.md has the rules and results.
"""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.commands import ROOT
from benchmarks.race import report
from benchmarks.race.course import Point, Task
from benchmarks.race.entries import ENTRIES
from benchmarks.race.heats import Heat, conditions, run_all
from benchmarks.race.peers import Peer
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.errors import InputError
from qbeta_torch.reports.tables import write_text

QUICK = ("simple", "rooms")


def race(
    entries: dict[Task, dict[str, Peer]], seeds: int | None, out: Path, cores: list[int]
) -> str:
    """Write the table and the figure into `out`, and return the table."""
    for task in entries:
        build_problem(task.config(0), {})  # a missing package is named before anything runs
    out.mkdir(parents=True, exist_ok=True)
    # The learners of one task run close together, since a machine's speed drifts.
    heats = [
        Heat(task, name, seed, out, entry)
        for task, peers in entries.items()
        for seed in range(1, 1 + (seeds or task.seeds))
        for name, entry in _learners(task, peers).items()
    ]
    if kept := sum(heat.stored() is not None for heat in heats):
        print(f"{kept} of {len(heats)} runs are in {out} already.", file=sys.stderr)
    run_all(heats, cores)
    results = _results(heats)
    text = f"{conditions()}\n\n{report.table(results)}\n"
    write_text(out / "race.md", text)
    report.draw(results, out / "race.png")
    return text


def _learners(task: Task, peers: dict[str, Peer]) -> dict[str, Peer | str]:
    return {report.OWN: task.overrides, **peers}


def _results(heats: list[Heat]) -> report.Results:
    results: dict[Task, dict[str, list[list[Point]]]] = {}
    for heat in heats:
        curve = heat.stored()
        assert curve is not None
        results.setdefault(heat.task, {}).setdefault(heat.learner, []).append(curve)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.race",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", nargs="+", choices=ENTRIES, help="tasks")
    parser.add_argument("--seeds", type=int, help="how many, counted from 1")
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, each on its core")
    parser.add_argument("--out", type=Path, help="runs/race, or runs/race_quick")
    arguments = parser.parse_args()
    seeds = 1 if arguments.quick and arguments.seeds is None else arguments.seeds
    if min(1 if seeds is None else seeds, arguments.jobs) < 1:
        parser.error("--seeds and --jobs must be at least 1")
    names = arguments.only or (QUICK if arguments.quick else ENTRIES)
    out = (arguments.out or ROOT / "runs" / ("race_quick" if arguments.quick else "race")).resolve()
    cores = sorted(os.sched_getaffinity(0))[: arguments.jobs]
    os.chdir(ROOT)  # a task names a board of the checkout
    try:
        print(race(dict(ENTRIES[name] for name in names), seeds, out, cores))
    except InputError as error:
        sys.exit(f"Error: {error}")
    print(f"The figure is {out / 'race.png'}.")


if __name__ == "__main__":
    main()

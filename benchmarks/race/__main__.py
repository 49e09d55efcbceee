"""Races this project against tuned PPO and DQN, and against SAC with the RL Zoo's settings.

    python -m benchmarks.race            # some hours on two cores, on Linux
    python -m benchmarks.race --quick    # one seed of the two cheapest tasks

Run it again after an interruption, and it goes on. docs/reports/race.md has the rules and results.
"""

import argparse
import math
import os
import sys
from dataclasses import replace
from pathlib import Path

from benchmarks.commands import ROOT
from benchmarks.race import report
from benchmarks.race.course import Point, Task
from benchmarks.race.entries import ENTRIES, Peers
from benchmarks.race.heats import Heat, conditions, run_all
from benchmarks.race.zoo import ZooSac
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.domains.packages import require_package
from qbeta_torch.errors import InputError
from qbeta_torch.reports.tables import write_text

QUICK = ("simple", "rooms")


def race(entries: dict[Task, Peers], seeds: list[int] | None, out: Path, cores: list[int]) -> str:
    """Write the table and the figure into `out`, and return the table."""
    for task, peers in entries.items():  # a missing package is named before anything runs
        build_problem(task.config(0), {})
        for peer in peers.values():
            if isinstance(peer, ZooSac):
                require_package(peer.library, "sbx-rl", task.title)
    out.mkdir(parents=True, exist_ok=True)
    # The learners of one task run close together, since a machine's speed drifts.
    heats = [
        Heat(task, name, seed, out, entry)
        for task, peers in entries.items()
        for seed in seeds or range(1, 1 + task.seeds)
        for name, entry in {report.OWN: task.overrides, **peers}.items()
    ]
    if kept := sum(heat.stored() is not None for heat in heats):
        print(f"{kept} of {len(heats)} runs are in {out} already.", file=sys.stderr)
    run_all(heats, cores)
    results = _results(heats)
    text = f"{conditions()}\n\n{report.table(results)}\n"
    write_text(out / "race.md", text)
    report.draw(results, out / "race.png")
    return text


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
    parser.add_argument("--seeds", type=int, nargs="+", help="from 1 to 3 or 5, by the task")
    parser.add_argument("--share", type=float, default=1.0, help="of each task's time limit")
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, each on its core")
    parser.add_argument("--out", type=Path, help="runs/race, or runs/race_quick")
    arguments = parser.parse_args()
    seeds = arguments.seeds or ([1] if arguments.quick else None)
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    if not 0 < arguments.share < math.inf:
        parser.error("--share must be above 0")
    names = arguments.only or (QUICK if arguments.quick else ENTRIES)
    out = (arguments.out or ROOT / "runs" / ("race_quick" if arguments.quick else "race")).resolve()
    cores = sorted(os.sched_getaffinity(0))[: arguments.jobs]
    os.chdir(ROOT)  # a task names a board of the checkout
    entries = {
        replace(task, seconds=arguments.share * task.seconds): peers
        for task, peers in (ENTRIES[name] for name in names)
    }
    try:
        print(race(entries, seeds, out, cores))
    except InputError as error:
        sys.exit(f"Error: {error}")
    print(f"The figure is {out / 'race.png'}.")


if __name__ == "__main__":
    main()

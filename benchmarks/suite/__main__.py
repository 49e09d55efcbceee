"""Trains agent=general on every task, and writes suite.md and suite.png.

Finished runs are kept, so the same command goes on after a break.
"""

import argparse
import json
import math
import multiprocessing
import os
import sys
import tempfile
import time
import traceback
from pathlib import Path
from typing import Any

import qbeta_torch
from benchmarks.suite.report import Job, write_report
from benchmarks.suite.tasks import ABLATIONS, LONG, QUICK, TASKS
from qbeta_torch.config.composer import Composer
from qbeta_torch.reports.tables import write_text

EVALUATIONS, EPISODES = 8, 8
QUICK_SHARE = 0.02  # of the budgets and the episodes


def run(job: Job) -> None:
    task = TASKS[job.task]
    curve: list[dict[str, Any]] = []
    words = task.overrides.split() + (ABLATIONS[job.without][0].split() if job.without else [])
    steps = int(task.steps * job.share)
    episodes = math.ceil(task.episodes * job.share)
    settings: dict[str, Any] = Composer().compose(words).given | {
        "steps": steps,
        "seed": job.seed,
        "evaluation": {
            "every": -(-steps // EVALUATIONS),
            "episodes": min(EPISODES, episodes),
            "final_episodes": episodes,
        },
    }
    settings |= {"progress": False, "device": "cpu", "keep_replay": False}
    started = time.process_time()
    try:
        with tempfile.TemporaryDirectory() as folder:
            summary = qbeta_torch.train(
                **settings,
                run_dir=folder,
                checkpoint_every=10**12,
                callback=lambda _, figures: curve.append(figures),
            ).summary
    except Exception:  # one task's missing package must not end the rest
        print(f"{job.path} failed:\n{traceback.format_exc(limit=-1)}", file=sys.stderr)
        return
    result = {"summary": summary, "curve": curve, "seconds": time.process_time() - started}
    job.path.parent.mkdir(parents=True, exist_ok=True)
    write_text(job.path, json.dumps(result))
    print(f"{job.path}: {job.scores()[-1]:.4g}", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TASKS, metavar="TASK", help="these tasks")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--without", nargs="*", choices=ABLATIONS, metavar="PART", help="ablations")
    parser.add_argument("--quick", action="store_true", help="three tasks, very briefly")
    parser.add_argument("--report", action="store_true", help="train nothing")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path)
    given = parser.parse_args(arguments)
    out = given.out or Path("runs/suite-quick" if given.quick else "runs/suite")
    names = given.only or (QUICK if given.quick else TASKS)
    pairs = [(name, "") for name in names]
    if given.without is not None:
        parts = given.without or ABLATIONS
        pairs = [(name, part) for part in parts for name in ABLATIONS[part][1] if name in names]
    jobs = [
        Job(out, name, part, seed, QUICK_SHARE if given.quick else 1.0)
        for seed in given.seeds[: 1 if given.quick else None]
        for name, part in pairs
        if name not in LONG or seed == given.seeds[0]
    ]
    missing = [job for job in jobs if not (given.report or job.path.exists())]
    if given.jobs == 1:
        list(map(run, missing))
    else:
        with multiprocessing.Pool(given.jobs) as pool:
            pool.map(run, missing, chunksize=1)
    print(write_report(out))


if __name__ == "__main__":
    main()

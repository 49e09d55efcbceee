"""Trains every row of docs/results.md, and prints the tables.

    python benchmarks/results.py [--jobs 2] [--only TEXT …] [--out runs/results]

Finished runs are kept, and are not repeated. Seeds count from 0; defaults are tuned from 100 up.
"""

import argparse
import multiprocessing
import os
import re
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import qbeta_torch
from qbeta_torch.config.settings import from_arguments
from qbeta_torch.reports.reading import find_runs

ROOT = Path(__file__).resolve().parents[1]
Summary = dict[str, Any]

MEASURES: dict[str, Callable[[Summary], float]] = {
    "return": lambda s: s["evaluation"]["return_mean"],
    "length": lambda s: s["evaluation"]["length_mean"],
    "mean length": lambda s: statistics.mean(s["lengths"]),
    "lost": lambda s: sum(length == 500 for length in s["lengths"]),
    "terminated": lambda s: s["evaluation"]["terminated_fraction"],
    "RMS error": lambda s: s["exact"]["rms_error"],
    "worst RMS error": lambda s: max(each["exact"]["rms_error"] for each in [s, *s["extra_betas"]]),
    "exact value": lambda s: s["exact"]["policy_value"],
    "seconds": lambda s: s["seconds"],
}


class Row(NamedTuple):
    overrides: str
    seeds: int
    measures: tuple[str, ...]

    def folder(self, out: Path, seed: int) -> Path:
        return out / (re.sub(r"[^\w.=-]+", "_", self.overrides) or "defaults") / f"seed={seed}"


ERROR, VALUE, RETURN, PATH = ("RMS error",), ("exact value",), ("return",), ("length", "terminated")
ON_THE_WAY = ("mean length", "lost")  # over all of a run's evaluations
CHANCES = (0.1, 0.5, 1)
ROOM = "domain.factory._target_=examples.small_envs.Room domain.time_limit=25"
KINDS = ("box", "unbounded", "discrete", "multi_discrete", "multi_binary", "tuple", "dict")
PUMPS = "options=[{_target_:examples.small_envs.pumps}]"
LEANS = "options=[{_target_:examples.small_envs.leans}]"
WITH_ACTIONS = (
    "options=landmarks_and_actions zeta=1 epsilon=0.1 steps=4_999_680 buffer.capacity=1e6 "
    "learner.window=16 learner.learning_rate=0.002 learner.target_update=0.5 learner.balance=0"
)
BOARD = "domain.board=examples/boards/{}.cfg steps=499_968 num_envs=128 learner.replay_ratio=4"
ABLATIONS = ("network.gap_scale=1", "learner.balance=0", "network.waves=0", "all_options=false")
SWITCHBACK = "domain=cliffwalk domain.layout=switchback"
FRAGILE = "zeta=0.05 steps=2_999_808 evaluation.every=150_000 evaluation.episodes=1"

ROWS = [
    Row("", 10, PATH),
    *(Row(f"domain=chain beta={b} zeta={z}", 5, ERROR) for b in CHANCES for z in CHANCES),
    Row("domain=chain beta=0.1 zeta=1 algorithm=offpolicy_plain", 5, ERROR),
    *(Row(f"domain=cliffwalk beta={beta}", 5, VALUE) for beta in (0.5, 0.8, 1)),
    Row("domain=taxi evaluation.final_episodes=1000", 5, RETURN + VALUE),
    *(Row(f"domain={name}", 5, RETURN) for name in ("mountain_car", "acrobot", "cartpole")),
    *(Row(f"{ROOM} steps=5e4 domain.kwargs.kind={kind}", 5, RETURN) for kind in KINDS),
    Row(f"{ROOM} steps=1e5 domain.kwargs.kind=image", 5, RETURN),
    Row("domain=gym domain.id=FrozenLake-v1", 5, ERROR + VALUE),
    Row("domain=gym domain.id=CliffWalkingSlippery-v1", 5, ERROR + VALUE),
    Row(f"domain=gym domain.id=MountainCarContinuous-v0 {PUMPS} steps=1.5e5", 5, RETURN),
    *(Row(f"{BOARD.format(name)} beta=0.5", 5, PATH) for name in ("cup", "slalom")),
    Row(f"{BOARD.format('maze')} beta=0.1 zeta=0.05 gamma=0.997 domain.time_limit=1000", 5, PATH),
    Row("domain=chain beta=0.1 extra_betas=[0.5,0.8,1] epsilon_opt=0.3", 10, ("worst RMS error",)),
    Row(f"domain=chain beta=0.1 {LEANS} epsilon_opt=0.3", 10, ERROR),
    Row(SWITCHBACK, 10, VALUE),
    Row(f"{SWITCHBACK} learner.cap_values=false", 10, VALUE),
    Row(f"{SWITCHBACK} algorithm=offpolicy_plain", 5, VALUE),
    Row(FRAGILE, 10, PATH + ON_THE_WAY),
    Row(WITH_ACTIONS, 10, PATH),
    *(Row(f"{FRAGILE} {without}", 10, PATH + ON_THE_WAY) for without in ABLATIONS),
]


def train(job: tuple[Row, int, Path]) -> None:
    row, seed, out = job
    folder = row.folder(out, seed)
    only_the_final_evaluation = ["evaluation.every=1e12", "checkpoint_every=1e12"]
    fixed = [f"seed={seed}", f"run_dir={folder}", "resume=true", "progress=false", "device=cpu"]
    qbeta_torch.train(
        **from_arguments([*only_the_final_evaluation, *row.overrides.split(), *fixed])
    )
    print("finished", folder, file=sys.stderr, flush=True)


def print_table(rows: list[Row], out: Path) -> None:
    print("| Overrides | Measure | Median | Each seed |\n|---|---|---|---|")
    for row in rows:
        runs = [find_runs(row.folder(out, seed))[0] for seed in range(row.seeds)]
        summaries = [run.summary | {"lengths": run.curves["eval/length"][:, 1]} for run in runs]
        for measure in (*row.measures, "seconds"):
            values = [MEASURES[measure](summary) for summary in summaries]
            each = ", ".join(f"{value:.4g}" for value in values)
            print(f"| `{row.overrides}` | {measure} | {statistics.median(values):.4g} | {each} |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side")
    parser.add_argument(
        "--only", nargs="+", default=[""], help="rows whose overrides hold any TEXT"
    )
    parser.add_argument("--out", type=Path, default=ROOT / "runs/results")
    arguments = parser.parse_args()
    out = arguments.out.resolve()
    os.chdir(ROOT)  # rows name files and modules under examples/
    rows = [
        row for row in ROWS if any(text in (row.overrides or "defaults") for text in arguments.only)
    ]
    jobs = [
        (row, seed, out)
        for row in rows
        for seed in range(row.seeds)
        if not (row.folder(out, seed) / "summary.json").exists()
    ]
    with multiprocessing.get_context("spawn").Pool(arguments.jobs) as pool:
        pool.map(train, jobs, chunksize=1)
    print_table(rows, out)


if __name__ == "__main__":
    main()

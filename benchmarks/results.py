"""Trains the paper's domains, the presets and the tuned experiments, and prints their scores.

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
from qbeta_torch.config.composer import Composer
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
    "decisions": lambda s: s["evaluation"]["decisions_mean"],
    "warnings": lambda s: len(s["warnings"]),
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
CHANCES = (0.1, 1)
LEANS = "options=[{_target_:examples.small_envs.leans}]"
BOARD = "domain.board=examples/boards/{}.cfg"
ABLATIONS = ("network.gap_scale=1", "learner.balance=0", "network.waves=0", "all_options=false")
SWITCHBACK = "domain=cliffwalk domain.layout=switchback"
LONG_OPTIONS = "+experiment=pinball_long_options"

ROWS = [
    Row("", 5, PATH),
    *(Row(f"domain=chain beta={b} zeta={z}", 3, ERROR) for b in CHANCES for z in CHANCES),
    Row("domain=chain beta=0.1 zeta=1 algorithm=offpolicy_plain", 3, ERROR),
    *(Row(f"domain=cliffwalk beta={beta}", 3, VALUE) for beta in (0.5, 1)),
    Row("domain=taxi evaluation.final_episodes=1000", 5, RETURN + VALUE),
    *(Row(f"domain={name}", 5, RETURN) for name in ("mountain_car", "acrobot", "cartpole")),
    *(Row(f"+experiment=pinball_own_board {BOARD.format(b)}", 5, PATH) for b in ("cup", "slalom")),
    Row(f"+experiment=pinball_long_board {BOARD.format('maze')}", 5, PATH),
    Row("domain=chain beta=0.1 extra_betas=[0.5,0.8,1] epsilon_opt=0.3", 10, ("worst RMS error",)),
    Row(f"domain=chain beta=0.1 {LEANS} epsilon_opt=0.3", 10, ERROR),
    Row(SWITCHBACK, 10, VALUE),
    Row(f"{SWITCHBACK} learner.cap_values=false", 10, VALUE),
    Row(f"{SWITCHBACK} algorithm=offpolicy_plain", 5, VALUE),
    Row(LONG_OPTIONS, 10, PATH + ON_THE_WAY),
    Row("+experiment=pinball_with_actions", 10, PATH),
    *(Row(f"{LONG_OPTIONS} {without}", 10, PATH + ON_THE_WAY) for without in ABLATIONS),
    Row("+experiment=option_critic", 10, (*VALUE, "seconds")),
    *(
        Row(overrides, 3, ("length", "decisions"))
        for overrides in ("beta=1", *(f"beta=learned deliberation_cost={c}" for c in (15, 50)))
    ),
]


def train(job: tuple[Row, int, Path]) -> None:
    row, seed, out = job
    folder = row.folder(out, seed)
    given = Composer().compose(row.overrides.split()).given
    fixed: dict[str, Any] = {
        "seed": seed,
        "run_dir": folder,
        "resume": True,
        "progress": False,
        "device": "cpu",
    }
    fixed |= {"checkpoint_every": 10**12, "keep_replay": False}
    if "every" not in given.get("evaluation", {}):
        fixed["evaluation.every"] = 10**12  # only the final evaluation
    qbeta_torch.train(**given | fixed)
    print("finished", folder, file=sys.stderr, flush=True)


def print_table(rows: list[Row], out: Path) -> None:
    print("| Overrides | Measure | Median | Each seed |\n|---|---|---|---|")
    for row in rows:
        runs = [find_runs(row.folder(out, seed))[0] for seed in range(row.seeds)]
        summaries = [run.summary | {"lengths": run.curves["eval/length"][:, 1]} for run in runs]
        for measure in (*row.measures, "warnings", "seconds"):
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
    os.chdir(ROOT)  # rows name files and modules of the checkout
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

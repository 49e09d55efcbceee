"""Measures speed and memory. Keep the machine otherwise idle.

    python -m benchmarks.performance [--rounds 5] [--only PART …]

It needs Linux, pynball-rl and the extras minigrid, envpool, minatar and box2d. The sides of a ratio
take turns, round by round. The part `race` is Pinball's with landmarks; benchmarks.race has PPO.
"""

import argparse
import math
import multiprocessing
import statistics
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import commands, landmark_race, rival, timings
from benchmarks.suite.tasks import POOL
from qbeta_torch.domains.pinball.board import read_board

OWN_TASK = "domain=gym domain.id=benchmarks.suite.envs:suite/Mine-v0"
PROFILED = {  # default runs, and the steps of each that are timed
    "Pinball with landmarks": ("", 4e5),
    "Pinball without landmarks": ("+experiment=pinball_no_landmarks steps=2e6", 2e5),
    "KeyCorridorS3R3": (f"{timings.CORRIDOR} steps=1e6", 3e5),
    "LunarLander": ("domain=gym domain.id=LunarLander-v3", 4e4),
    "Breakout": ("domain=minatar", 1e5),
    "WalkerWalk": ("domain=gym domain.engine=envpool domain.id=WalkerWalk-v1", 3e4),
}


def in_turns(rounds: int, *measures: Callable[[], Any]) -> np.ndarray:
    """[measures, rounds, …]"""
    return np.array([[measure() for measure in measures] for _ in range(rounds)]).swapaxes(0, 1)


def show(name: str, ratios: Sequence[float] | np.ndarray, detail: str = "") -> None:
    low, middle, high = (f"{float(f'{f(ratios):.3g}'):g}" for f in (min, statistics.median, max))
    print(f"| {name} | {middle} | {low} to {high} | {detail} |", flush=True)


def rates(*seconds: np.ndarray) -> str:
    return " and ".join(f"{1e-3 / np.median(each):,.1f}k" for each in seconds) + " steps/s"


def times(*seconds: np.ndarray) -> str:
    return " and ".join(f"{np.median(each):.3g} s" for each in seconds)


def peers(rounds: int) -> None:
    algorithm_1 = partial(timings.training_step, timings.ALGORITHM_1)
    own, dqn, bare = in_turns(rounds, algorithm_1, timings.dqn_step, timings.bare_step)
    show("Algorithm 1's speed, over DQN's", dqn / own, rates(own, dqn))
    show("Algorithm 1's speed, over the bare network's", bare / own, rates(own, bare))
    own, peer = in_turns(rounds, timings.simulator_step, timings.pynball_step)
    show("Pinball's speed, over pynball-rl's", peer / own, rates(own, peer))


def profile(rounds: int) -> None:
    for name, (overrides, steps) in PROFILED.items():
        measured = [timings.shares(overrides, steps) for _ in range(math.ceil(rounds / 2))]
        for stage in measured[0]:
            show(f"% of the time of {name} in {stage}", [100 * each[stage] for each in measured])


def overlap(rounds: int) -> None:
    runs = {  # the suite's, and the steps that each side takes in its turn
        "Breakout": ("domain=minatar steps=2e6", 25_000),
        "BipedalWalker": (f"{POOL}BipedalWalker-v3 steps=5e5", 4000),
        "Pinball": ("options=repeat steps=2e6", 100_000),
    }
    with multiprocessing.get_context("spawn").Pool(2, torch.set_num_threads, [1]) as pool:

        def side_by_side(count: int) -> float:
            return max(pool.map(timings.bare_step, [300] * count, 1)) / count

        side_by_side(2)
        controls = partial(side_by_side, 1), partial(side_by_side, 2)
        for name, (run, steps) in runs.items():
            with (
                timings.stretches(run, steps) as one,
                timings.stretches(f"{run} threads=2", steps) as two,
            ):
                alone, both, lone, pair = in_turns(rounds, one, two, *controls)
            show(f"Speed of {name} on two cores, over one", alone / both, rates(both, alone))
            # A virtual machine's two cores may be the two threads of one.
            show("Meanwhile, the speed of two independent processes, over one", lone / pair)


def long_run(rounds: int) -> None:
    usual, long = (commands.peak_of_run(f"{OWN_TASK} steps={steps}") for steps in (3e5, 3e6))
    show("Peak memory at 10× the steps", [long / usual], f"{long:.0f} and {usual:.0f} MB")


def start_up(rounds: int) -> None:
    starts = {
        "--help": lambda: commands.train("--help"),
        "A config error": lambda: commands.train("beta=2", exit_code=2),
        "The first training step": commands.first_step,
    }
    commands.first_step()  # warms the compile cache
    base, *others = in_turns(rounds, commands.import_torch, *starts.values())
    for name, seconds in zip(starts, others, strict=True):
        show(f"{name}, over import torch", seconds / base, times(seconds, base))


def betas(rounds: int) -> None:
    runs = ("steps=400_000", "steps=400_000 extra_betas=[0.1,0.5,0.8]")
    one, four = in_turns(rounds, *(partial(timings.training_step, run) for run in runs))
    show("Time for four β, over that for one", four / one, rates(four, one))


def growth(rounds: int) -> None:
    base = "steps=300_000 num_envs=64 buffer.capacity=30_000"
    landmarks = np.tile(rival.BOARD.landmarks, (10, 1)).tolist()
    with tempfile.TemporaryDirectory() as folder:
        board = Path(folder, "board.cfg")
        board.write_text(_with_split_edges(10))
        tenfold = {
            "environments": "num_envs=640",
            "buffer": "buffer.capacity=300_000",
            "window and batch": "learner.window=80 learner.batch_size=5120 learner.replay_ratio=10",
            "options": f"domain.landmarks={landmarks}".replace(" ", ""),
            "board edges": f"domain.board={board}",
        }
        cases = [f"{base} {change}" for change in ("", *tenfold.values())]
        # Peak memory belongs to a process, so each case has its own.
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            measures = [partial(pool.apply, timings.training_cost, [case]) for case in cases]
            plain, *others = in_turns(math.ceil(rounds / 2), *measures)
    for name, costs in zip(tenfold, others, strict=True):
        seconds, memory = (costs / plain).T
        show(f"Time per step at 10× the {name}", seconds, f"memory {np.median(memory):.2f}×")
    sizes = (30_000, 300_000, 3_000_000)
    samples = in_turns(rounds, *(partial(timings.sampling, size) for size in sizes))
    for size, small, large in zip(sizes[1:], samples, samples[1:], strict=False):
        show(
            f"Time to sample from {size:,} steps, over a tenth", large / small, times(large, small)
        )
    show("Peak memory of the default run, in MB", [commands.peak_of_run("")])


def _with_split_edges(pieces: int) -> str:
    """The default board, with the same shapes made of more edges."""
    lines = [line for line in read_board("simple").splitlines() if not line.startswith("polygon")]
    for corners in rival.BOARD.polygons:
        points = np.linspace(corners, np.roll(corners, -1, 0), pieces, endpoint=False, axis=1)
        lines.append(f"polygon {' '.join(map(str, points.ravel()))}")
    return "\n".join(lines)


def cores(rounds: int) -> None:
    def seconds(overrides: str, copies: int = 1) -> Callable[[], float]:
        return lambda: commands.train(overrides, copies=copies)

    cases = {
        "two runs side by side, one thread each": seconds("steps=500_000", 2),
        "two runs side by side, two threads each": seconds("steps=500_000 threads=2", 2),
    }
    alone, *others = in_turns(math.ceil(rounds / 2), seconds("steps=500_000"), *cases.values())
    for name, each in zip(cases, others, strict=True):
        show(f"Time with {name}, over one run on one thread", each / alone, times(each, alone))
    sweep = "-m seed=0,1,2,3"
    joblib = seconds(f"{sweep} hydra/launcher=joblib hydra.launcher.n_jobs=2")
    in_turn, parallel = in_turns(math.ceil(rounds / 2), seconds(sweep), joblib)
    show(
        "A sweep's speed with joblib, over run by run", in_turn / parallel, times(parallel, in_turn)
    )


def main() -> None:
    every = (peers, profile, overlap, start_up, betas, growth, long_run, cores)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=5, help="the slowest rows take half as many")
    parser.add_argument("--only", nargs="+", choices=[*parts, "race"], default=[*parts, "race"])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(f"{commands.hardware()}\n\n| Measure | Median | Range | Each side |\n|---|---|---|---|")
    for name in arguments.only:
        if name in parts:
            parts[name](arguments.rounds)
    if "race" in arguments.only:
        landmark_race.race(seeds=2 * arguments.rounds)


if __name__ == "__main__":
    main()

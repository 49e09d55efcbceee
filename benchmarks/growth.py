"""How cost grows, as ratios from one invocation: with a run's length, and with more β.

python benchmarks/growth.py
"""

import multiprocessing
import resource
import statistics
import tempfile
from typing import Any

REPEATS = 3
BASE = {"steps": 100_000, "buffer.capacity": 50_000}  # Pinball, with the buffer full early on
CASES: dict[str, dict[str, Any]] = {
    "base": {},
    "ten times the steps": {"steps": 1_000_000},
    "four β": {"extra_betas": [0.1, 0.5, 0.8]},
}


def measure(settings: dict[str, Any]) -> tuple[float, float]:
    """Seconds per step and peak memory, in a process of its own."""
    import qbeta_torch

    quiet = {"progress": False, "device": "cpu", "evaluation.every": 10**12}
    with tempfile.TemporaryDirectory() as folder:
        summary = qbeta_torch.train(**BASE | quiet | settings, run_dir=folder).summary
    return summary["seconds"] / summary["steps"], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rounds = [pool.map(measure, CASES.values(), chunksize=1) for _ in range(REPEATS)]
    for case, name in list(enumerate(CASES))[1:]:
        for index, what in enumerate(("time per step", "peak memory")):
            ratios = [results[case][index] / results[0][index] for results in rounds]
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            print(f"{name}, {what}: {statistics.median(ratios):.2f}× the base ({spread})")


if __name__ == "__main__":
    main()

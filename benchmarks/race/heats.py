"""Runs the entries, each on one core, and keeps every finished run so that the race resumes."""

import hashlib
import json
import logging
import multiprocessing
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from benchmarks.commands import ROOT, hardware
from benchmarks.race.course import Point, Task
from benchmarks.race.own import run_own
from benchmarks.race.peer_runs import run_peer
from benchmarks.race.peers import Peer
from benchmarks.race.zoo import ZooSac
from benchmarks.timings import train_until, training
from qbeta_torch.fingerprint import fingerprint
from qbeta_torch.reports.tables import write_text

WARM_UP_STEPS = 4000
LIBRARIES = (
    "numpy",
    "numba",
    "gymnasium",
    "stable-baselines3",
    "envpool",
    "minatar",
    "box2d",
    "sbx-rl",
    "jax",
)
SOURCES = (
    "conf/**/*.yaml",
    *(f"benchmarks/race/{name}.py" for name in ("course", "inputs", "own", "peer_runs", "peers")),
    "examples/boards/*.cfg",
)
ZOO_SOURCES = ("benchmarks/race/course.py", "benchmarks/race/zoo.py")


@dataclass(frozen=True)
class Heat:
    """One learner's run of one task. An `entry` of overrides is this project's."""

    task: Task
    learner: str
    seed: int
    out: Path
    entry: Peer | ZooSac | str

    @property
    def path(self) -> Path:
        name = f"{self.task.title} {self.learner} {self.seed}".replace("β", "beta").lower()
        return self.out / f"{re.sub(r'[^a-z0-9]+', '_', name)}.json"

    def stored(self) -> list[Point] | None:
        """Return the curve of an earlier run, if it had the same conditions."""
        if not self.path.exists():
            return None
        run = json.loads(self.path.read_text())
        if run["settings"] != self._settings():
            return None
        return [Point(*point) for point in run["curve"]]

    def run(self) -> None:
        if isinstance(self.entry, ZooSac):
            curve = self.entry.run(self.task, self.seed)
        elif isinstance(self.entry, Peer):
            _warm_up(self.task)
            curve = run_peer(self.task, self.entry, self.seed)
        else:
            _warm_up(self.task)
            curve = run_own(self.task, self.entry, self.seed)
        write_text(self.path, json.dumps({"settings": self._settings(), "curve": curve}))
        print("finished", self.path.stem, file=sys.stderr, flush=True)

    def _settings(self) -> str:
        if isinstance(self.entry, ZooSac):  # it takes long, and none of the agent's code counts
            return repr((self.task, self.entry, _machine(), _digest(ZOO_SOURCES)))
        return repr((self.task, self.task.config(self.seed), self.entry, conditions()))


@cache
def conditions() -> str:
    """What a run's seconds depend on beside its settings: the machine, libraries and code."""
    return f"{_machine()}; code {_digest(SOURCES, fingerprint('**/*.py', '**/*.cfg'))}"


def _digest(patterns: tuple[str, ...], start: str = "") -> str:
    digest = hashlib.sha256(start.encode())
    for path in sorted(path for pattern in patterns for path in ROOT.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


@cache
def _machine() -> str:
    versions = []
    for name in LIBRARIES:
        with suppress(PackageNotFoundError):  # the quick race needs no extras
            versions.append(f"{name} {version(name)}")
    return f"{hardware()}, {', '.join(versions)}"


def run_all(heats: list[Heat], cores: list[int]) -> None:
    """Run those that are not stored yet, in order, and one at a time on each core."""
    missing = [heat for heat in heats if heat.stored() is None]
    if not missing:
        return
    context = multiprocessing.get_context("spawn")
    free = context.SimpleQueue()
    for core in cores:
        free.put(core)
    with ProcessPoolExecutor(len(cores), context, _take_a_core, (free,)) as pool:
        list(pool.map(Heat.run, missing))


def _take_a_core(free: Any) -> None:
    """EnvPool's thread must share the learner's core."""
    os.sched_setaffinity(0, {free.get()})
    logging.disable(logging.WARNING)


@cache
def _warm_up(task: Task) -> None:
    """Loading compiled code is start-up, which no learner's clock should count."""
    with training(f"{task.overrides} learner.warmup=0") as (loop, _):
        rewards = loop.collector.rewards
        rewards.varied, rewards.first_nonzero = True, 1  # so that the learner and μ are used
        train_until(loop, WARM_UP_STEPS)

"""A study in which one job runs every arm for one seed."""

import json
import logging
from abc import ABC, abstractmethod
from functools import partial
from pathlib import Path
from typing import Any

from qbeta_torch.config.composer import with_files
from qbeta_torch.config.interpolation import escaped
from qbeta_torch.config.settings import Settings, nested
from qbeta_torch.fingerprint import fingerprint
from qbeta_torch.reports.tables import write_text
from qbeta_torch.studies.grid import SOURCES
from qbeta_torch.sweeps.jobs import Job
from qbeta_torch.training.run import Run, run_training


class StudyBySeed(ABC):
    """Each seed's results are stored, and are used again while the source is the same."""

    unit = "seeds"

    def __init__(self, folder: Path, name: str, quick: bool, seeds: list[int]) -> None:
        source = fingerprint(*SOURCES, f"studies/{name}.py")
        self._folder = folder / f"{name}-{source}{'-quick' * quick}"
        self._seeds, self.size = seeds, len(seeds)

    @abstractmethod
    def measure(self, seed: int, folder: Path) -> dict[str, Any]:
        """Return each arm's results as plain data. `folder` is this seed's own."""

    def missing_jobs(self) -> list[Job]:
        seeds = [seed for seed in self._seeds if not self._path(seed).exists()]
        return [Job(f"seed={seed}", partial(self._run, seed)) for seed in seeds]

    def stored(self) -> list[dict[str, Any]]:
        return [json.loads(self._path(seed).read_bytes()) for seed in self._seeds]

    def _path(self, seed: int) -> Path:
        return self._folder / f"seed={seed}" / "results.json"

    def _run(self, seed: int) -> None:
        path = self._path(seed)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, json.dumps(self.measure(seed, path.parent)))


def train_quietly(settings: Settings, callback: Any = None) -> Run:
    """A run's warnings would only say that an arm did badly, which is for the verdicts to say."""
    given = nested((settings | {"progress": False, "device": "cpu", "keep_replay": False}).items())
    logging.disable(logging.WARNING)
    try:
        return run_training(with_files(escaped(given)), {"callback": callback})
    finally:
        logging.disable(logging.NOTSET)

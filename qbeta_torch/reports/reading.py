"""The runs under a folder, with their settings and curves."""

import json
import logging
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qbeta_torch.config.settings import HEADER, flattened
from qbeta_torch.errors import InputError
from qbeta_torch.storage.folder import SWEEP_LIST, UNRECORDED, RunFolder, planned_runs
from qbeta_torch.storage.resume import FREE_KEYS, stored_config

FINISHED = "finished"
# These stand among the settings, for what a config cannot record.
CODE, FOLDER = "code", "folder"


@dataclass
class StoredRun:
    """A run as a report reads it."""

    name: str  # its path below the folder that was searched
    status: str  # FINISHED, or why it does not count
    seed: int | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # those that define the experiment
    summary: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)  # by tag: [points, (step, value)]

    def curve(self, tag: str, clock: str) -> tuple[np.ndarray, np.ndarray]:
        steps, values = self.curves[tag].T
        if clock == "steps":
            return steps, values
        counts = np.vstack([[0, 0], self.curves.get(f"train/{clock}", np.zeros((0, 2)))])
        return np.interp(steps, *counts.T), values


def find_runs(root: Path) -> list[StoredRun]:
    if not root.is_dir():
        raise InputError(f"runs={root} is not a folder. Expected one with runs in it.")
    folders = {path.parent for path in root.rglob("config.yaml") if _is_a_runs(path)}
    for path in root.rglob(SWEEP_LIST):
        folders |= {path.parent / name for name in planned_runs(path.parent)}
    if not folders:
        raise InputError(f"runs={root} holds no runs. Each has a folder with a config.yaml.")
    runs = [_read(RunFolder(path), root) for path in sorted(folders, key=_by_number)]
    # The same settings and seed give the same run again, which would narrow the intervals.
    first: dict[str, str] = {}
    for run in (run for run in runs if run.status == FINISHED):
        original = first.setdefault(repr([run.seed, sorted(run.settings.items())]), run.name)
        if original != run.name:
            run.status = f"repeats the recorded settings and seed of {original}"
    return runs


def _by_number(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))


def _is_a_runs(config: Path) -> bool:
    if (config.parent / "checkpoints" / "last.pt").exists():
        return True
    return config.is_file() and HEADER.strip().encode() in config.read_bytes()[:1000]


def _read(folder: RunFolder, root: Path) -> StoredRun:
    name = str(folder.path.relative_to(root)) if folder.path != root else root.resolve().name
    if not folder.config.exists():
        return StoredRun(name, "never started, or failed at once")
    try:
        config = stored_config(folder)
    except InputError as error:
        return StoredRun(name, f"unreadable: {' '.join(str(error).split())}")
    ignored = {"seed", *FREE_KEYS, *UNRECORDED} - {"stop_at", "domain.overlap"}
    settings = {key: value for key, value in flattened(config.model_dump()) if key not in ignored}
    if "_object_" in repr(settings):  # a digest does not cover the data that it reads
        settings[FOLDER] = str(Path(name).parent)
    if folder.digest.is_file():
        settings[CODE] = folder.digest.read_text(errors="replace").strip()
    run = StoredRun(name, FINISHED, config.seed, settings, curves=_curves(folder.path))
    try:
        run.summary = json.loads(folder.summary.read_bytes())
        float(run.summary["steps"] + run.summary["evaluation"]["return_mean"])
    except FileNotFoundError:
        reached = max((points[-1, 0] for points in run.curves.values()), default=0)
        run.status = f"unfinished, at about step {reached:,.0f} of {config.steps:,}"
    except (OSError, ValueError, LookupError, TypeError):
        run.status, run.summary = "unreadable: summary.json is damaged", {}
    return run


def _curves(folder: Path) -> dict[str, np.ndarray]:
    logger = logging.getLogger("tensorboard")  # it warns of every resume
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        events = EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 1}).Reload()
    finally:
        logger.setLevel(level)
    latest = {
        tag: {point.step: point.value for point in events.Scalars(tag)}
        for tag in events.Tags()["scalars"]
    }
    return {tag: np.array(sorted(points.items())) for tag, points in latest.items() if points}

"""Runs numbered jobs through Hydra's launchers, so that one failure does not lose the others.

Jobs may run in other processes or on other machines, so they report through files.
"""

import json
import os
import shutil
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import psutil
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from qbeta_torch.config.composer import quoted
from qbeta_torch.config.interpolation import escaped
from qbeta_torch.config.sources import CONF, own_hydra
from qbeta_torch.errors import InputError, RunError

POLL_SECONDS = 0.5
MAX_SLURM_ARRAY = 1000  # Slurm's default


class Job(NamedTuple):
    """A piece of work for a launcher."""

    name: str
    work: Callable[[], str | None]  # may return a line to show


def hydra_context(loader: Any) -> HydraContext:
    return HydraContext(loader, cast(Any, Callback()))  # which does nothing at each event


def launch(jobs: Sequence[Job], root: Path, whole: DictConfig, progress: bool = True) -> list[str]:
    """Return the names of the jobs that did not finish. Every machine must see `root`.

    `whole` has Hydra's settings, and all others that they may refer to.
    """
    if not jobs:
        return []
    folder = Path(tempfile.mkdtemp(prefix="launch-", dir=root)).resolve()
    try:
        OmegaConf.register_new_resolver("workers", _workers, replace=True)
        whole.hydra.sweep.dir = escaped(str(folder))
        settings = OmegaConf.to_container(whole.hydra.launcher, resolve=True, enum_to_str=True)
        launcher = _Launcher(cast(dict[str, Any], settings), dict(whole.hydra.job.env_set))
        # submitit_local would start every job at once, and Slurm limits the size of an array.
        limit = {"LocalLauncher": _workers(whole.threads), "SlurmLauncher": MAX_SLURM_ARRAY}
        size = whole.hydra.sweeper.get("max_batch_size") or limit.get(launcher.kind, len(jobs))
        waiting = [
            list(range(len(jobs)))[first : first + size] for first in range(0, len(jobs), size)
        ]
        with _watching(jobs, folder, progress):
            while waiting:
                waiting += _attempt(jobs, waiting.pop(0), folder, launcher)
        outcomes = [_outcome(folder, number) for number in range(len(jobs))]
        return [
            job.name for job, done in zip(jobs, outcomes, strict=True) if not (done and done[0])
        ]
    finally:
        for path in list(folder.rglob("*.pkl")):  # they hold the values of hydra.job.env_set
            path.unlink(missing_ok=True)
        if not any(folder.rglob("*.err")):  # a scheduler's logs are worth keeping
            shutil.rmtree(folder, ignore_errors=True)


def _workers(threads: int) -> int:
    """Return how many jobs fit on this machine at once."""
    from joblib import cpu_count  # which knows about containers' limits

    return int(max(cpu_count() // threads, 1))


class _Launcher(NamedTuple):
    """One of Hydra's launchers, by its settings."""

    settings: dict[str, Any]
    environment: dict[str, str]

    @property
    def kind(self) -> str:
        return str(self.settings["_target_"]).rpartition(".")[2]

    def run(self, task: Callable[[DictConfig], None], numbers: list[int], folder: Path) -> None:
        overrides = [f"hydra.sweep.dir={quoted(escaped(str(folder)))}"]
        overrides += [
            f"+hydra.job.env_set.{k}={quoted(str(v))}" for k, v in self.environment.items()
        ]
        with own_hydra(), initialize_config_dir(str(CONF / "jobs"), version_base="1.3"):
            config = compose("config", overrides, return_hydra_config=True)
            with open_dict(config):
                config.hydra.launcher = self.settings
            context = hydra_context(GlobalHydra.instance().config_loader())
        # Ours is gone by now, since an environment may start a Hydra of its own.
        launcher = Plugins.instance().instantiate_launcher(context, task, config)
        for result in launcher.launch([[f"job={number}"] for number in numbers], 0):
            _ = result.return_value  # raises what a job raised


def _attempt(
    jobs: Sequence[Job], numbers: list[int], folder: Path, launcher: _Launcher
) -> list[list[int]]:
    """Launch once. If a process dies and takes the launcher with it, return what to launch next."""
    batch, here = {number: jobs[number] for number in numbers}, Path.cwd()

    def run(config: DictConfig) -> None:
        if here.is_dir():  # joblib reuses its workers, which stay where an earlier launch was made
            os.chdir(here)
        _run(batch[config.job], folder / str(config.job))

    def started() -> list[int]:
        return [number for number in numbers if (folder / f"{number}.started").exists()]

    for number in started():
        (folder / f"{number}.started").unlink()
    earlier = set(psutil.Process().children())
    try:
        launcher.run(run, numbers, folder)
    except Exception as error:
        _wait_for_submitted(folder, launcher.kind, earlier)
        reason = " ".join(str(error).split())[:600]
        if not started():
            wrong = isinstance(error, HydraException | OmegaConfBaseException)
            raise (InputError if wrong else RunError)(f"Cannot launch: {reason}") from error
        cut_off = [number for number in started() if not _outcome(folder, number)]
        untried = [number for number in numbers if number not in started()]
        # One death ends all of joblib's workers. Alone, each shows whether it was the cause.
        retry = launcher.kind == "JoblibLauncher" and len(numbers) > 1
        for number in [] if retry else cut_off:
            _report(folder / str(number), False, f"{jobs[number].name} was killed: {reason}")
        if launcher.kind == "SlurmLauncher":  # a job that never started there has been cancelled
            return []
        return [[number] for number in cut_off if retry] + ([untried] if untried else [])
    return []


def _wait_for_submitted(folder: Path, launcher: str, earlier: set[psutil.Process]) -> None:
    """submitit's launchers give up at the first lost job, while the rest still run."""
    if launcher == "LocalLauncher":
        psutil.wait_procs(set(psutil.Process().children()) - earlier)
    elif launcher == "SlurmLauncher":
        import submitit

        for path in folder.rglob("*_submitted.pkl"):
            submitit.SlurmJob(path.parent, path.name.removesuffix("_submitted.pkl")).wait()


def _run(job: Job, stem: Path) -> None:
    stem.with_suffix(".started").touch()
    try:
        _report(stem, True, job.work())
    except (InputError, RunError) as error:
        _report(stem, False, f"{job.name} failed: {error}")
    except Exception:  # most likely in a user's environment or option
        _report(stem, False, f"{job.name} failed:\n{traceback.format_exc()}")


def _report(stem: Path, finished: bool, line: str | None) -> None:
    stem.with_suffix(".partial").write_text(json.dumps([finished, line]))
    stem.with_suffix(".partial").replace(stem.with_suffix(".json"))


def _outcome(folder: Path, number: int) -> tuple[bool, str] | None:
    path = folder / f"{number}.json"
    return tuple(json.loads(path.read_text())) if path.exists() else None


@contextmanager
def _watching(jobs: Sequence[Job], folder: Path, progress: bool) -> Iterator[None]:
    """Show each job's line, and a count, as the outcomes arrive."""
    over = threading.Event()
    seen: set[Path] = set()

    def look() -> None:
        for path in sorted(set(folder.glob("*.json")) - seen):
            seen.add(path)
            finished, line = json.loads(path.read_text())
            if line:
                bar.write(line, sys.stdout if finished else sys.stderr)
            bar.update()
        sys.stdout.flush()

    def watch() -> None:
        while not over.wait(POLL_SECONDS):
            look()

    with tqdm(total=len(jobs), unit=" jobs", disable=not progress, smoothing=0) as bar:
        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            over.set()
            watcher.join()
            look()

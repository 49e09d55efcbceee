"""Runs numbered jobs through Hydra's launchers, so that one failure does not lose the others.

Jobs may run in other processes or on other machines, so they report through files.
"""

import json
import os
import re
import shutil
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import hydra
import psutil
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from qbeta_torch.config.compose import CONF, own_hydra
from qbeta_torch.errors import InputError, RunError, suggestion

POLL_SECONDS = 0.5


class Job(NamedTuple):
    name: str
    work: Callable[[], str]  # returns a line to show, or ""


def for_hydra(arguments: Sequence[str]) -> list[str]:
    return [word for word in arguments if re.match(r"\+*hydra[./]", word)]


def launch(
    jobs: Sequence[Job], root: Path, overrides: Sequence[str], threads: int, progress: bool = True
) -> list[str]:
    """Return the names of the jobs that did not finish. Every machine must see `root`."""
    names = [word.partition("=")[2] for word in overrides if word.startswith("hydra/launcher=")]
    launcher = names[-1] if names else "basic"
    if launcher == "basic" and (keys := [word for word in overrides if "hydra.launcher." in word]):
        raise InputError(f"{keys[0]} needs a launcher, such as hydra/launcher=joblib.")
    folder = Path(tempfile.mkdtemp(prefix="launch-", dir=root)).resolve()
    command = [*_settings(folder, launcher, threads), *overrides]
    waiting = [list(range(len(jobs)))]
    try:
        with _watching(jobs, folder, progress):
            while waiting:
                waiting += _attempt(jobs, waiting.pop(0), folder, launcher, command)
        outcomes = [_outcome(folder, number) for number in range(len(jobs))]
        return [
            job.name for job, done in zip(jobs, outcomes, strict=True) if not (done and done[0])
        ]
    finally:
        if not any(folder.rglob("*.err")):  # a scheduler's logs are worth keeping
            shutil.rmtree(folder, ignore_errors=True)


def _settings(folder: Path, launcher: str, threads: int) -> list[str]:
    from joblib import cpu_count  # which knows about containers' limits

    path = QuotedString(str(folder).replace("${", r"\${"), Quote.single).with_quotes()
    settings = [f"hydra.sweep.dir={path}", f"threads={threads}"]
    settings.append(f"workers={max(cpu_count() // threads, 1)}")
    return [*settings, f"+launcher={launcher}"] if launcher in _ready_launchers() else settings


def _attempt(
    jobs: Sequence[Job], numbers: list[int], folder: Path, launcher: str, command: list[str]
) -> list[list[int]]:
    """Launch once. If a process dies and takes the launcher with it, return what to launch next."""

    def run(config: Any) -> None:
        _run(jobs[numbers[config.job]], folder / str(numbers[config.job]))

    def started() -> list[int]:
        return [number for number in numbers if (folder / f"{number}.started").exists()]

    for number in started():
        (folder / f"{number}.started").unlink()
    # hydra.main takes its arguments from sys.argv alone, and else exits on any error.
    arguments = ["qbeta", "-m", f"job=range({len(numbers)})", *command]
    earlier = set(psutil.Process().children())
    try:
        with (
            own_hydra(),
            patch.object(sys, "argv", arguments),
            patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        ):
            hydra.main(str(CONF / "jobs"), "config", version_base="1.3")(run)()
    except Exception as error:
        _wait_for_submitted(folder, launcher, earlier)
        reason = " ".join(str(error).split())[:600]
        if not started():
            wrong = isinstance(error, HydraException | OmegaConfBaseException)
            if wrong:
                reason = _mistake(reason, launcher)
            raise (InputError if wrong else RunError)(f"Cannot launch: {reason}") from error
        cut_off = [number for number in started() if not _outcome(folder, number)]
        untried = [number for number in numbers if number not in started()]
        # One death ends all of joblib's workers. Alone, each shows whether it was the cause.
        retry = launcher == "joblib" and len(numbers) > 1
        for number in [] if retry else cut_off:
            _report(folder / str(number), False, f"{jobs[number].name} was killed: {reason}")
        if launcher == "submitit_slurm":  # a job that never started there has been cancelled
            return []
        return [[number] for number in cut_off if retry] + ([untried] if untried else [])
    return []


def _mistake(reason: str, launcher: str) -> str:
    """Hydra's advice, to add a + or look along its search path, does not apply here."""
    if "Could not find 'hydra/launcher/" in reason:
        ready = ["basic", *_ready_launchers()]
        return (
            f"no launcher {launcher!r}. Expected {', '.join(ready)}.{suggestion(launcher, ready)}"
        )
    if unknown := re.match(r"Could not override '(hydra\.launcher\.[^']*)'", reason):
        return f"the {launcher} launcher has no key {unknown[1]}."
    return reason


def _ready_launchers() -> list[str]:
    return sorted(path.stem for path in (CONF / "jobs/launcher").iterdir())


def _wait_for_submitted(folder: Path, launcher: str, earlier: set[psutil.Process]) -> None:
    """submitit's launchers give up at the first lost job, while the rest still run."""
    if launcher == "submitit_local":
        psutil.wait_procs(set(psutil.Process().children()) - earlier)
    elif launcher == "submitit_slurm":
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


def _report(stem: Path, finished: bool, line: str) -> None:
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

"""A run's folder: its name, its lock, its log and its small files."""

import itertools
import json
import logging
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from qbeta_torch.config.schema import Config
from qbeta_torch.config.settings import HEADER, Settings
from qbeta_torch.errors import InputError
from qbeta_torch.files import remove_partial_files, replacing

# How a run is started says nothing about the experiment, so these keys are not recorded.
UNRECORDED = ("run_dir", "resume", "trust")
SWEEP_LIST = "sweep.json"
SHORTEST_SECRET = 6  # a shorter value would match the log's own words and numbers


class RunFolder:
    """The paths of a run's files."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.summary = path / "summary.json"
        self.last = path / "checkpoints" / "last.pt"
        self.best = path / "checkpoints" / "best.pt"
        self.picture = path / "policy.png"
        self.visits = path / "visits.png"
        self.log = path / "train.log"
        self.digest = path / "digest.txt"
        self.secrets: list[str] = []  # an environment's error may quote what it was given

    def holds_run(self) -> bool:
        return any(path.exists() for path in (self.config, self.summary, self.last, self.best))

    def write_config(self, config: Config) -> None:
        # OmegaConf's dumper quotes text such as "1e3", which its loader would take for a number.
        with replacing(self.config) as file:
            file.write((HEADER + OmegaConf.to_yaml(recorded(config))).encode())

    def write_digest(self, digest: str) -> None:
        with replacing(self.digest) as file:
            file.write(f"{digest}\n".encode())

    def write_summary(self, summary: dict[str, Any]) -> None:
        with replacing(self.summary) as file:
            file.write(json.dumps(summary, indent=2).encode() + b"\n")

    @contextmanager
    def logged(self) -> Iterator[None]:
        """Send the package's log to the folder, and its warnings to the terminal too."""
        logger = logging.getLogger("qbeta_torch")
        file = logging.FileHandler(self.log, encoding="utf-8", errors="backslashreplace")
        file.setFormatter(_LogLines(self.secrets))
        with ExitStack() as stack:
            stack.callback(logger.setLevel, logger.level)
            stack.callback(file.close)
            for handler in [file] if logger.hasHandlers() else [file, logging.lastResort]:
                if handler:
                    logger.addHandler(handler)
                    stack.callback(logger.removeHandler, handler)
            logger.setLevel(logging.INFO)
            yield


class _LogLines(logging.Formatter):
    """The time and the message, without any of these secrets."""

    def __init__(self, secrets: list[str]) -> None:
        super().__init__("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S")
        self._secrets = [secret for secret in secrets if len(secret) >= SHORTEST_SECRET]

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        for secret in sorted(self._secrets, key=len, reverse=True):  # one may hold another
            text = text.replace(secret, "[hidden]").replace(repr(secret)[1:-1], "[hidden]")
        return text


def recorded(config: Config) -> Settings:
    return config.model_dump(exclude=set(UNRECORDED))


def planned_runs(root: Path) -> list[str]:
    """The names of the folders that the sweeps in `root` were to make."""
    try:
        return [str(name) for name in json.loads((root / SWEEP_LIST).read_bytes())["runs"]]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(f"{root / SWEEP_LIST} is not a list of a sweep's runs. Move it.") from None


def new_folder(name: str) -> Path:
    """A folder under runs/ that no other process has got."""
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    Path("runs").mkdir(exist_ok=True)
    for attempt in itertools.count(1):
        path = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            path.mkdir()
            break
    return path


@contextmanager
def claimed(run_dir: str | None, name: str) -> Iterator[RunFolder]:
    """Hold the folder's lock. A new run that is refused, or never begins, leaves no folder."""
    wanted = Path(run_dir).expanduser() if run_dir else Path("runs", name, "new")
    try:
        created = [path for path in (wanted, *wanted.parents) if not path.exists()]
        folder = RunFolder(wanted if run_dir else new_folder(name))
        folder.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder.path / ".lock", timeout=0)
        before = {path for path in folder.path.iterdir() if path.name != ".lock"}
        lock.acquire()
    except Timeout:
        raise InputError(f"Another process is training in {wanted}. Wait, or stop it.") from None
    except OSError as error:
        raise InputError(f"Cannot use run_dir={run_dir or 'runs'}: {error.strerror}.") from None
    is_new, discard = not folder.holds_run(), False
    for path in () if is_new else (folder.path, folder.last.parent):
        remove_partial_files(path)
    try:
        yield folder
    except BaseException as error:
        worthless = isinstance(error, InputError) or not folder.config.exists()
        discard = is_new and worthless and not folder.last.exists()
        if discard:
            _remove_own_files(folder, before)
        raise
    finally:
        lock.release()
        if discard:
            Path(lock.lock_file).unlink(missing_ok=True)
            for path in created if run_dir else [folder.path, *created[2:]]:
                with suppress(OSError):  # something else has come to use it
                    path.rmdir()


def _remove_own_files(folder: RunFolder, before: set[Path]) -> None:
    own = {folder.config, folder.log, folder.digest, folder.picture, folder.visits}
    own |= set(folder.path.glob("events.out.tfevents.*"))
    for path in own - before:
        path.unlink(missing_ok=True)
    if folder.last.parent not in before:
        shutil.rmtree(folder.last.parent, ignore_errors=True)

"""What a Hydra sweeper launches with: each job becomes an ordinary run, and returns its score."""

import json
import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from hydra.core.utils import JobReturn, JobStatus

from qbeta_torch.config.auto import keys_that_need_the_task
from qbeta_torch.config.composer import Composer
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.hydra_settings import resolve_hydras, whole_config
from qbeta_torch.config.interpolation import escaped
from qbeta_torch.config.schema import Config
from qbeta_torch.config.settings import PATH_KEYS, Settings, as_typed, flattened, value_at
from qbeta_torch.errors import InputError, RunError
from qbeta_torch.files import replacing
from qbeta_torch.storage.folder import SWEEP_LIST, UNRECORDED, RunFolder, new_folder, planned_runs
from qbeta_torch.storage.resume import FREE_KEYS, stored_config
from qbeta_torch.sweeps.jobs import Job, launch
from qbeta_torch.training.run import foreseen_settings, run_training

log = logging.getLogger(__name__)

FAILED = "failed"  # a file that marks a search's failed trial


class RunLauncher:
    """`fixed` are the overrides that all jobs share, as they were typed."""

    def __init__(self, composer: Composer, fixed: Sequence[str]) -> None:
        self._composer, self._fixed = composer, list(fixed)
        self.root: Path | None = None
        self.folders: list[Path] = []
        self.failed: list[str] = []
        self.searches = False  # later jobs depend on the results of earlier ones

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        varied = [[_unquoted(word) for word in words] for words in job_overrides]
        jobs, roots, subfolders = [], [], []
        for number, words in enumerate(varied, initial_job_idx):
            composed = self._composer.compose([*self._fixed, *words])
            with whole_config(composed, [*self._fixed, *words], number) as whole:
                jobs.append(resolve_hydras(composed.given, whole))
                roots.append(whole.run_dir or whole.hydra.sweep.dir)
                subfolders.append(str(whole.hydra.sweep.subdir))
        checked = self._checked(jobs)
        is_new = self.root is None and not (roots[0] and Path(roots[0]).expanduser().exists())
        root, folders = self._place(varied, roots, subfolders, initial_job_idx)
        for job, folder in zip(jobs, folders, strict=True):
            job["run_dir"] = escaped(str(folder))
            job["progress"] = False  # the sweep has one bar for all
            if RunFolder(folder).holds_run() and not job.get("resume"):
                raise InputError(
                    f"{root} already holds this sweep. Add resume=true to go on with it."
                )
        # A trial that failed stays so, or a resumed search would take another course from there.
        due = [i for i in checked if not (self.searches and (folders[i] / FAILED).exists())]
        all_folders, configs = folders, [checked[i] for i in due]
        jobs, folders = [jobs[i] for i in due], [folders[i] for i in due]
        if self.searches or not all(RunFolder(folder).holds_run() for folder in folders):
            _require_earlier_runs_alike(jobs, folders)

        print(f"{len(jobs)} runs, in {root}", flush=True)
        listed = planned_runs(root)
        _list_runs(root, listed + [os.path.relpath(folder, root) for folder in all_folders])
        work = [
            Job(str(folder), partial(_train, job, folder))
            for job, folder in zip(jobs, folders, strict=True)
        ]
        self.root = root
        self.folders += all_folders
        try:
            with whole_config(composed) as whole:
                whole.threads = max((config.threads for config in configs), default=1)
                progress = all(config.progress for config in configs)
                failed = launch(work, root, whole, progress)
        except (InputError, RunError):  # nothing was launched
            _list_runs(root, listed)
            del self.folders[-len(all_folders) :]
            raise
        finally:
            if is_new and {path.name for path in root.iterdir()} <= {SWEEP_LIST}:
                (root / SWEEP_LIST).unlink(missing_ok=True)
                with suppress(OSError):
                    root.rmdir()
        failed += [str(folder) for folder in all_folders if folder not in folders]
        for name in failed if self.searches else ():
            Path(name).mkdir(parents=True, exist_ok=True)
            Path(name, FAILED).touch()
        self.failed += failed
        return [_result(folder, str(folder) in failed) for folder in all_folders]

    def _checked(self, jobs: list[Settings]) -> dict[int, Config]:
        """No job of a grid starts unless all are sound. A search may propose some that are not."""
        configs, refusals = {}, []
        for index, job in enumerate(jobs):
            try:
                configs[index] = fresh_config(job)
            except InputError as error:
                refusals.append(error)
        if refusals and not (self.searches and (configs or self.folders)):
            raise refusals[0]
        for refusal in refusals:
            log.warning("A trial is left out: %s", refusal)
        return configs

    def _place(
        self, varied: list[list[str]], roots: list[str], subfolders: list[str], first: int
    ) -> tuple[Path, list[Path]]:
        """Return the sweep's folder, and each job's."""
        if not roots[0]:
            roots = [str(self.root or new_folder("sweep"))] * len(roots)
        homes = [Path(root).expanduser() for root in roots]
        root = self.root or Path(os.path.commonpath(homes))
        if subfolders[0]:
            folders = [home / name for home, name in zip(homes, subfolders, strict=True)]
        elif len(set(homes)) == len(homes) > 1:  # run_dir is named after the settings
            folders = homes
        else:
            unused = [name for name in planned_runs(root) if root / name not in self.folders]
            names = _folder_names([",".join(words) for words in varied], unused, first)
            folders = [home / name for home, name in zip(homes, names, strict=True)]
        for folder, count in Counter([*self.folders, *folders]).items():
            if count > 1:
                raise InputError(
                    f"{count} jobs would share {folder}. hydra.sweep.subdir must tell them "
                    "apart, for example with ${hydra.job.num}."
                )
        return root, folders


def _unquoted(word: str) -> str:
    key, _, text = word.partition("=")
    return f"{key}={text[1:-1]}" if key.lstrip("+") in PATH_KEYS and text[:1] == "'" else word


def _result(folder: Path, failed: bool) -> JobReturn:
    result = JobReturn(status=JobStatus.FAILED if failed else JobStatus.COMPLETED)
    if failed:
        result.return_value = JobError(f"{folder} did not finish.")
    else:
        summary = json.loads(RunFolder(folder).summary.read_bytes())
        result.return_value = summary["evaluation"]["return_mean"]
    return result


class JobError(RunError):
    """What a sweeper is told of a job that failed. The cause has been printed already."""


def _folder_names(varied: list[str], listed: list[str], first: int) -> list[str]:
    """A run keeps its folder when more values, such as seeds, change its number."""
    labels = [
        re.sub(r"[^\w.,=-]+", "_", re.sub(r"(^|,)\++", r"\1", text))[:150].rstrip("_")
        for text in varied
    ]
    earlier, counts = {name.partition("_")[2]: name for name in reversed(listed)}, Counter(labels)
    return [
        earlier[label]
        if label in earlier and counts[label] == 1
        else f"{number}_{label}".rstrip("_")
        for number, label in enumerate(labels, first)
    ]


def _require_earlier_runs_alike(jobs: list[Settings], folders: list[Path]) -> None:
    """A resumed sweep's new runs must match those it began with, and a default may have changed."""
    ignored = {"seed", "steps", "agent", *FREE_KEYS, *UNRECORDED}
    compared = set()
    for job, folder in zip(jobs, folders, strict=True):
        arm = repr([item for item in flattened(job) if item[0] not in ignored])
        try:
            stored = stored_config(RunFolder(folder)).model_dump()
        except InputError:  # not started, or damaged, which its own job will say
            continue
        if arm in compared:
            continue
        compared.add(arm)
        now = foreseen_settings(job | {"resume": False})
        if stored["behaviour"] == now["behaviour"] == "excursions":
            now["zeta"] = stored["zeta"]  # which has no effect
        if unlike := [
            f"{key}={as_typed(value)}"
            for key, value in flattened(stored)
            if key not in ignored and value_at(now, key, ...) != value and not _is_open(now, key)
        ]:
            raise InputError(
                f"The sweep's new runs would differ from {folder}, which has {' '.join(unlike)}.\n"
                "Add those settings to go on as it began, or choose another run_dir."
            )


def _is_open(settings: Settings, key: str) -> bool:
    """Whether it waits for a task that cannot be opened here."""
    return any(f"{key}.".startswith(f"{each}.") for each in keys_that_need_the_task(settings))


def _list_runs(root: Path, names: list[str]) -> None:
    """So that a report can name the runs that never started."""
    try:
        root.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use run_dir={root}: {error.strerror}.") from None
    with replacing(root / SWEEP_LIST) as file:
        file.write(json.dumps({"runs": list(dict.fromkeys(names))}, indent=2).encode())


def _train(job: Settings, folder: Path) -> str:
    # The folder was free at the launch, so a run in it is this job's own, from before a requeue.
    summary = run_training(job | {"resume": RunFolder(folder).holds_run()}, {}).summary
    line = f"{folder}: return {summary['evaluation']['return_mean']:.6g}"
    return line + (f", RMS error {summary['exact']['rms_error']:.3g}" if "exact" in summary else "")

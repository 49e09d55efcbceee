"""Sweeps (`-m`): Hydra's launchers run the jobs, and each job is an ordinary run."""

import itertools
import json
import logging
import re
import shlex
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

from qbeta_torch.config.compose import fresh_config, with_file
from qbeta_torch.config.schema import Config
from qbeta_torch.config.settings import (
    PATH_KEYS,
    Settings,
    flattened,
    from_arguments,
    merged,
    nested,
    parse_override,
)
from qbeta_torch.errors import InputError, RunError
from qbeta_torch.files import replacing
from qbeta_torch.storage.folder import SWEEP_LIST, UNRECORDED, RunFolder, new_folder, planned_runs
from qbeta_torch.storage.resume import FREE_KEYS, stored_config
from qbeta_torch.sweeps.jobs import Job, for_hydra, launch
from qbeta_torch.training.run import run_training

log = logging.getLogger(__name__)

MAX_JOBS = 100_000


def sweep(arguments: list[str]) -> Path:
    overrides = for_hydra(arguments)
    choices = [_choices(word) for word in arguments if word not in overrides]
    combinations = list(itertools.islice(itertools.product(*choices), MAX_JOBS + 1))
    if len(combinations) > MAX_JOBS:
        raise InputError(f"The sweep is over the limit of {MAX_JOBS:,} jobs.")
    jobs = [with_file(from_arguments(words)) for words in combinations]
    configs = [fresh_config(job) for job in jobs]  # no job starts unless all are sound
    root = Path(configs[0].run_dir).expanduser() if configs[0].run_dir else new_folder("sweep")
    progress = all(config.progress for config in configs)
    varied = [
        ",".join(word for word, options in zip(words, choices, strict=True) if len(options) > 1)
        for words in combinations
    ]
    listed = planned_runs(root)
    names = _folder_names(varied, listed)
    for job, name in zip(jobs, names, strict=True):
        job["run_dir"] = str(root / name)
        job.setdefault("progress", False)
        if RunFolder(root / name).holds_run() and not job.get("resume"):
            raise InputError(f"{root} already holds this sweep. Add resume=true to go on with it.")
    jobs = _with_earlier_defaults(jobs, configs)

    print(f"{len(jobs)} runs, in {root}", flush=True)
    is_new = not root.exists() or not configs[0].run_dir
    _list_runs(root, listed + names)
    work = [Job(job["run_dir"], partial(_train, job)) for job in jobs]
    try:
        failed = launch(work, root, overrides, max(config.threads for config in configs), progress)
    except (InputError, RunError):  # nothing was launched
        _list_runs(root, listed)
        raise
    except KeyboardInterrupt:
        done = sum(RunFolder(root / name).summary.exists() for name in names)
        again = shlex.quote(f"run_dir={root}")
        log.warning(
            "%d of %d runs are finished. To go on, add: %s resume=true", done, len(jobs), again
        )
        raise
    finally:
        if is_new and {path.name for path in root.iterdir()} <= {SWEEP_LIST}:
            (root / SWEEP_LIST).unlink(missing_ok=True)
            with suppress(OSError):
                root.rmdir()
    if failed:
        raise RunError(f"{len(failed)} of {len(jobs)} runs did not finish: {', '.join(failed)}")
    return root


def _folder_names(varied: list[str], listed: list[str]) -> list[str]:
    """A run keeps its folder when more values, such as seeds, change its number."""
    labels = [re.sub(r"[^\w.,=-]+", "_", text)[:150].rstrip("_") for text in varied]
    earlier, counts = {name.partition("_")[2]: name for name in reversed(listed)}, Counter(labels)
    return [
        earlier[label]
        if label in earlier and counts[label] == 1
        else f"{number}_{label}".rstrip("_")
        for number, label in enumerate(labels)
    ]


def _with_earlier_defaults(jobs: list[Settings], configs: list[Config]) -> list[Settings]:
    """A resumed sweep's new runs must match those it began with, even if a default has changed."""
    earlier: dict[str, Settings] = {config.domain.name: {} for config in configs}
    for job, config in zip(jobs, configs, strict=True):
        with suppress(InputError):  # not started, or damaged, which its own job will say
            stored = stored_config(RunFolder(Path(job["run_dir"])))
            now = dict(flattened(config.model_dump()))
            ignored = {"steps", *FREE_KEYS, *UNRECORDED, *dict(flattened(job))}
            earlier[config.domain.name] |= {
                key: value
                for key, value in flattened(stored.model_dump())
                if key not in ignored and now.get(key, value) != value
            }
    for key, value in (item for settings in earlier.values() for item in settings.items()):
        log.warning("The sweep goes on with %s=%s, as its earlier runs have.", key, value)
    return [
        job
        if RunFolder(Path(job["run_dir"])).holds_run()
        else merged(nested(earlier[config.domain.name].items()), job)
        for job, config in zip(jobs, configs, strict=True)
    ]


def _list_runs(root: Path, names: list[str]) -> None:
    """So that a report can name the runs that never started."""
    try:
        root.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use run_dir={root}: {error.strerror}.") from None
    with replacing(root / SWEEP_LIST) as file:
        file.write(json.dumps({"runs": list(dict.fromkeys(names))}, indent=2).encode())


def _train(job: Settings) -> str:
    # The folder was free at the launch, so a run in it is this job's own, from before a requeue.
    summary = run_training(
        job | {"resume": RunFolder(Path(job["run_dir"])).holds_run()}, {}
    ).summary
    line = f"{job['run_dir']}: return {summary['evaluation']['return_mean']:.6g}"
    return line + (f", RMS error {summary['exact']['rms_error']:.3g}" if "exact" in summary else "")


def _choices(argument: str) -> list[str]:
    key, _, text = argument.lstrip("+").partition("=")
    if key in PATH_KEYS:
        several = key != "run_dir" and text[:1] not in ("'", '"') and not Path(text).exists()
        return [f"{key}={path}" for path in text.split(",")] if several else [argument]
    override = parse_override(argument)
    if not override.is_sweep_override():
        return [argument]
    if not override.is_discrete_sweep():
        raise InputError(f"{argument}: expected values such as 0,0.5,1 or range(0,5).")
    return [
        f"{key}={value}"
        for value in itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1)
    ]

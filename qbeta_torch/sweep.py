"""Sweeps (`-m`): Hydra's launchers run the jobs, and each job is an ordinary run."""

import itertools
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import hydra

from qbeta_torch import api
from qbeta_torch.config.compose import CONF, fresh_config, with_file
from qbeta_torch.config.settings import PATH_KEYS, Settings, from_arguments, parse_override
from qbeta_torch.errors import InputError, RunError
from qbeta_torch.runs.folder import RunFolder, new_folder

MAX_JOBS = 100_000


def sweep(arguments: list[str]) -> None:
    for_hydra = [word for word in arguments if re.match(r"\+*hydra[./]", word)]
    choices = [_choices(word) for word in arguments if word not in for_hydra]
    combinations = list(itertools.islice(itertools.product(*choices), MAX_JOBS + 1))
    if len(combinations) > MAX_JOBS:
        raise InputError(f"The sweep is over the limit of {MAX_JOBS:,} jobs.")
    jobs = [with_file(from_arguments(words)) for words in combinations]
    configs = [fresh_config(job) for job in jobs]  # no job starts unless all are sound
    root = Path(configs[0].run_dir).expanduser() if configs[0].run_dir else new_folder("sweep")
    for number, (job, words) in enumerate(zip(jobs, combinations, strict=True)):
        varied = [word for word, options in zip(words, choices, strict=True) if len(options) > 1]
        name = re.sub(r"[^\w.,=-]+", "_", ",".join(varied))[:150]
        job["run_dir"] = str(root / f"{number}_{name}".rstrip("_"))
        job.setdefault("progress", False)
        if RunFolder(Path(job["run_dir"])).holds_run() and not job.get("resume"):
            raise InputError(f"{root} already holds this sweep. Add resume=true to go on with it.")

    print(f"{len(jobs)} runs, in {root}")
    try:
        finished = _launch(jobs, for_hydra)
    finally:
        if not configs[0].run_dir and not any(root.iterdir()):
            root.rmdir()
    if failed := [job["run_dir"] for number, job in enumerate(jobs) if number not in finished]:
        raise RunError(f"{len(failed)} of {len(jobs)} runs did not finish: {', '.join(failed)}")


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


def _launch(jobs: list[Settings], for_hydra: list[str]) -> set[int]:
    """Return the numbers of the jobs that finished.

    Hydra sweeps over the number alone, so its grammar never sees a path.
    """

    def run_job(config: Any) -> None:
        job = jobs[config.job]
        try:
            summary = api.train(**job).summary
        except (InputError, RunError) as error:
            print(f"{job['run_dir']} failed: {error}", file=sys.stderr, flush=True)
        else:
            figures = f"return {summary['evaluation']['return_mean']:.6g}"
            if "exact" in summary:
                figures += f", RMS error {summary['exact']['rms_error']:.3g}"
            print(f"{job['run_dir']}: {figures}", flush=True)
            Path(scratch, f"{config.job}.done").touch()  # the job may be in another process

    with tempfile.TemporaryDirectory() as scratch:
        quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.output_subdir=null"]
        command = [
            "-m",
            f"+job=range({len(jobs)})",
            f"hydra.sweep.dir='{scratch}'",
            *quiet,
            *for_hydra,
        ]
        typed, sys.argv[1:] = sys.argv[1:], command  # hydra.main takes no other arguments
        try:
            hydra.main(str(CONF), "config", version_base="1.3")(run_job)()
        finally:
            sys.argv[1:] = typed
        return {int(path.stem) for path in Path(scratch).glob("*.done")}

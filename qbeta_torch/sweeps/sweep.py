"""Sweeps (`-m`): a Hydra sweeper decides on the jobs, and a Hydra launcher runs them."""

import itertools
import logging
import math
import shlex
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from qbeta_torch.config.composer import Composer, quoted
from qbeta_torch.config.hydra_settings import check_hydra, whole_config
from qbeta_torch.config.settings import is_path, parse_override, with_quoted_runs
from qbeta_torch.errors import InputError, RunError
from qbeta_torch.storage.folder import RunFolder
from qbeta_torch.sweeps.batches import JobError, RunLauncher
from qbeta_torch.sweeps.jobs import hydra_context

log = logging.getLogger(__name__)

MAX_JOBS = 100_000
SEARCH_SPACES = ("params", "search_space", "custom_search_space", "parametrization", "ax_config")


def sweep(composer: Composer, arguments: Sequence[str]) -> None:
    swept = [word for word in map(_as_a_sweep, arguments) if word]
    fixed = [word for word in arguments if not _as_a_sweep(word)]
    launcher = RunLauncher(composer, fixed)
    try:
        with suppress(JobError), tempfile.TemporaryDirectory() as scratch:
            try:
                _run_sweeper(composer, fixed, swept, launcher, scratch)
            finally:
                # What the sweeper wrote joins the runs. A refused sweep leaves nothing behind.
                if launcher.folders and launcher.root and launcher.root.exists():
                    for path in Path(scratch).iterdir():
                        shutil.move(path, launcher.root / path.name)
    except KeyboardInterrupt:
        done = [RunFolder(folder).summary.exists() for folder in launcher.folders]
        again = shlex.quote(f"run_dir={launcher.root}") + " resume=true"
        log.warning("%d of %d runs are finished. To go on, add: %s", sum(done), len(done), again)
        raise
    if launcher.root and (best := launcher.root / "optimization_results.yaml").exists():
        print(f"\n{best}:\n{best.read_text('utf-8')}", end="")
    if failed := launcher.failed:
        raise RunError(
            f"{len(failed)} of {len(launcher.folders)} runs did not finish: {', '.join(failed)}"
        )


def _run_sweeper(
    composer: Composer, fixed: list[str], swept: list[str], launcher: RunLauncher, scratch: str
) -> None:
    composed = composer.compose(fixed)
    check_hydra(composed.hydra)
    with composer.started() as started:
        context = hydra_context(_Groups(started.config_loader()))
    with whole_config(composed) as whole:
        is_grid = whole.hydra.sweeper._target_.endswith("BasicSweeper")
        if is_grid:
            whole.hydra.sweeper.max_batch_size = None  # `launch` applies it, after checking all
            _require_a_finite_grid(swept, context)
        elif not swept and not any(whole.hydra.sweeper.get(key) for key in SEARCH_SPACES):
            raise InputError(
                "There is nothing to search. Give a range, such as 'beta=interval(0,1)'."
            )
        # A resumed search proposes the same trials again, and finds the finished ones done.
        launcher.searches = not is_grid
        if (sampler := whole.hydra.sweeper.get("sampler")) and sampler.get("seed", 0) is None:
            sampler.seed = 0
        # What is typed beats a file's ranges.
        for word in fixed:
            (whole.hydra.sweeper.get("params") or {}).pop(word.lstrip("+").partition("=")[0], None)
        whole.hydra.sweep.dir = whole.run_dir or whole.hydra.sweep.dir or "."
        OmegaConf.resolve(whole.hydra.sweeper)
        whole.hydra.sweep.dir = scratch
        try:
            _sweeper(whole, context, launcher).sweep(swept)
        except HydraException as error:
            raise InputError(f"Cannot sweep: {' '.join(str(error).split())}") from error
        except ValueError:  # a search in which every trial failed has no best one
            if not launcher.folders or len(launcher.failed) < len(launcher.folders):
                raise


class _Groups:
    """What a sweeper needs of Hydra's config loader."""

    def __init__(self, loader: ConfigLoader) -> None:
        self.get_group_options = loader.get_group_options  # for glob()

    def load_sweep_config(self, **_: Any) -> None:
        """Hydra's check of a job knows only the keys in the files. RunLauncher checks them all."""


def _sweeper(whole: DictConfig, context: HydraContext, launcher: RunLauncher) -> Sweeper:
    plugins, chosen = Plugins.instance(), whole.hydra.launcher
    whole.hydra.launcher = {"_target_": "hydra_plugins.qbeta_batches.BatchLauncher"}
    task: Any = launcher.launch
    sweeper = plugins.instantiate_sweeper(hydra_context=context, task_function=task, config=whole)
    whole.hydra.launcher = chosen  # for multirun.yaml
    return sweeper


def _require_a_finite_grid(swept: list[str], context: HydraContext) -> None:
    sizes, parser = [], OverridesParser.create(context.config_loader)
    for word, override in zip(swept, parser.parse_overrides(swept), strict=True):
        if not override.is_discrete_sweep():
            raise InputError(
                f"{word}: expected values such as 0,0.5,1 or range(0,5). An interval needs a "
                "sweeper that searches, such as hydra/sweeper=optuna."
            )
        sizes.append(len(list(itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1))))
        if not sizes[-1]:
            raise InputError(f"{word} gives no values.")
    if math.prod(sizes) > MAX_JOBS:
        raise InputError(f"The sweep is over the limit of {MAX_JOBS:,} jobs.")


def _as_a_sweep(argument: str) -> str | None:
    """Return the argument in Hydra's grammar if it gives several values, and else None."""
    key, _, text = argument.lstrip("+").partition("=")
    if key.startswith(("hydra.", "hydra/", "~")):
        return None
    if is_path(key, text):
        several = (
            "," in text and key != "run_dir" and text[0] not in "'\"" and not Path(text).exists()
        )
        return f"{key}={','.join(map(quoted, text.split(',')))}" if several else None
    argument = with_quoted_runs(argument)
    return argument if parse_override(argument).is_sweep_override() else None

"""One run, from its settings. torch is imported only once they have passed."""

import logging
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qbeta_torch.config.auto import AUTO, keys_that_need_the_task
from qbeta_torch.config.code import Objects
from qbeta_torch.config.defaults import fresh_config, resolved_run_dir, with_defaults
from qbeta_torch.config.settings import Settings, merged, nested
from qbeta_torch.errors import InputError
from qbeta_torch.storage.folder import RunFolder, claimed, recorded
from qbeta_torch.storage.resume import continued_config, stored_config

if TYPE_CHECKING:
    from qbeta_torch.agent.agent import Agent

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """A finished run."""

    agent: "Agent"
    summary: dict[str, Any]  # as in summary.json
    directory: Path


def run_training(given: Settings, objects: Objects) -> Run:
    run_dir = resolved_run_dir(given)
    # A resumed run is checked against its own saved settings, once its folder is locked.
    config = None if _resumed_folder(given) else fresh_config(given)
    with claimed(run_dir, config.domain.name if config else "") as folder:
        if folder.holds_run() and given.get("resume") is not True:
            raise InputError(
                f"run_dir={run_dir} already holds a run, which is never overwritten. Add "
                "resume=true to go on with it, or choose another folder."
            )
        if config and config.resume:
            log.warning("%s holds no run yet, so a new %s run starts.", run_dir, config.domain.name)
        from qbeta_torch.agent.agent import Agent
        from qbeta_torch.training import start

        if folder.holds_run():
            actor, summary = start.resume(given, objects, folder)
        else:
            actor, summary = start.start(config or fresh_config(given), given, objects, folder)
    return Run(Agent(actor), summary, folder.path)


def foreseen_settings(given: Settings) -> Settings:
    """Return what a run would record, with `auto` where that needs a task that cannot open."""
    if folder := _resumed_folder(given):
        return recorded(continued_config(stored_config(folder), given, []))
    config, unknown = fresh_config(given), keys_that_need_the_task(with_defaults(given))
    if unknown or config.init:
        from qbeta_torch.training.start import open_task

        try:
            with redirect_stdout(sys.stderr):  # environments may print
                config, unknown = open_task(config, given, {})[0], []
        except Exception as error:  # users' code may need a machine that this is not
            log.warning("The task cannot be opened here, so some settings stay auto: %s", error)
    return merged(recorded(config), nested((k, AUTO) for k in unknown))


def _resumed_folder(given: Settings) -> RunFolder | None:
    run_dir = resolved_run_dir(given)
    if given.get("resume") is not True or not isinstance(run_dir, str):
        return None
    folder = RunFolder(Path(run_dir).expanduser())
    return folder if folder.holds_run() else None

"""One run, from its settings. torch is imported only once they have passed."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qbeta_torch.config.code import Objects
from qbeta_torch.config.defaults import fresh_config, resolved_run_dir
from qbeta_torch.config.settings import Settings
from qbeta_torch.errors import InputError
from qbeta_torch.storage.folder import RunFolder, claimed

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
    resuming = (
        given.get("resume") is True
        and isinstance(run_dir, str)
        and RunFolder(Path(run_dir).expanduser()).holds_run()
    )
    # A resumed run is checked against its own saved settings, once its folder is locked.
    config = None if resuming else fresh_config(given)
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

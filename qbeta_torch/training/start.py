"""Starts a run, or picks one up."""

from contextlib import ExitStack
from typing import Any

from qbeta_torch.agent.actor import Actor
from qbeta_torch.assembly.actor import build_actor
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.assembly.runtime import isolate_torch
from qbeta_torch.config.code import Objects, require_trust
from qbeta_torch.config.schema import Config
from qbeta_torch.config.settings import Settings
from qbeta_torch.storage.checkpoint import read_checkpoint
from qbeta_torch.storage.folder import RunFolder
from qbeta_torch.storage.replay_files import remove_replays
from qbeta_torch.storage.resume import continued_config, recorded_config, trusted_arguments
from qbeta_torch.training.trainer import Trainer

Result = tuple[Actor, dict[str, Any]]


def start(config: Config, objects: Objects, folder: RunFolder) -> Result:
    with ExitStack() as resources:
        isolate_torch(config, resources)
        problem = build_problem(config, objects)
        actor = build_actor(config, problem, objects, config.device)
        return actor, Trainer(config, problem, objects, actor, folder, resources).run()


def resume(given: Settings, objects: Objects, folder: RunFolder) -> Result:
    if not folder.last.exists():
        config = continued_config(recorded_config(folder), given, [])
        require_trust(config, objects, trusted_arguments(config, given), str(folder.config))
        return start(config, objects, folder)

    checkpoint = read_checkpoint(folder.last)
    with checkpoint.reading("a run that can be resumed"):
        lengths, summary = (checkpoint.content["training"][key] for key in ("lengths", "summary"))
    config = continued_config(checkpoint.config, given, lengths)
    with ExitStack() as resources:
        isolate_torch(config, resources)
        trusted = trusted_arguments(config, given)
        require_trust(config, objects, trusted, str(checkpoint.path))
        problem, actor = checkpoint.restore(objects, trusted, config.device, config)
        if summary and config.steps <= checkpoint.content["steps"]:
            if not folder.summary.exists():
                folder.write_summary(summary)
            replay = checkpoint.content["training"].get("replay")
            remove_replays(folder.last.parent, but=replay if config.keep_replay else None)
            return actor, summary
        return actor, Trainer(config, problem, objects, actor, folder, resources, checkpoint).run()

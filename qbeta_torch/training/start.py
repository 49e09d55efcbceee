"""Starts a run, or picks one up."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.encoders import inherit_statistics
from qbeta_torch.assembly.actor import build_actor
from qbeta_torch.assembly.fitting import NETWORK_KEYS, describe
from qbeta_torch.assembly.problem import Opened, Problem, check_time_limit, open_domain, problem_on
from qbeta_torch.assembly.runtime import isolate_torch
from qbeta_torch.config.code import Objects, require_trust, secrets_of
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.schema import Config
from qbeta_torch.config.settings import Settings, as_typed, flattened
from qbeta_torch.errors import InputError
from qbeta_torch.storage.checkpoint import Checkpoint, read_checkpoint
from qbeta_torch.storage.folder import RunFolder
from qbeta_torch.storage.provenance import digest, is_users, veiled
from qbeta_torch.storage.replay_files import remove_replays
from qbeta_torch.storage.resume import continued_config, recorded_config, trusted_arguments
from qbeta_torch.training.trainer import Trainer

log = logging.getLogger(__name__)

# With init, these must be as they were, or the weights would not fit or would mean something else.
SHAPE_KEYS = (*NETWORK_KEYS, "memory", "history")
INHERITED = ("observation_order", "tables", "marked")

Result = tuple[Actor, dict[str, Any]]


def start(config: Config, given: Settings | None, objects: Objects, folder: RunFolder) -> Result:
    """With `given`, the settings that depend on the task are still to be worked out."""
    with ExitStack() as resources:
        isolate_torch(config, resources)
        folder.secrets = secrets_of(config)
        config, opened, origin = open_task(config, given, objects)
        problem = problem_on(opened, config, objects)
        if own := _users_own(config, problem, objects):
            folder.write_digest(digest(own))
        actor = build_actor(config, problem, objects, config.device)
        if origin:
            _require_alike(origin, config)
            origin.load_into(actor)
            inherit_statistics(actor.policy.network, actor.companions)
        return actor, Trainer(config, problem, objects, actor, folder, resources).run()


def _users_own(config: Config, problem: Problem, objects: Objects) -> list[Any]:
    """The code, the files' contents and the environment variables that define the experiment."""
    given = [value for name, value in objects.items() if name != "callback"]
    files = [
        key for key in ("board", "layout") if Path(getattr(config.domain, key) or "").is_file()
    ]
    texts = [problem.assets[key] for key in files]
    variables = map(veiled, secrets_of(config))
    return [*given, *filter(is_users, problem.domain.classes), *texts, *variables]


def open_task(
    config: Config, given: Settings | None, objects: Objects
) -> tuple[Config, Opened, Checkpoint | None]:
    """Return a new run's final settings, its domain, and the checkpoint that it starts from."""
    origin = read_checkpoint(config.init) if config.init else None
    assets = origin.content["assets"] if origin else {}
    opened = open_domain(config, objects, {key: assets[key] for key in INHERITED if key in assets})
    check_time_limit(opened.domain, config.domain.time_limit)
    if given is not None:
        config = fresh_config(given, describe(opened, config, origin.config if origin else None))
    return config, opened, origin


def _require_alike(origin: Checkpoint, config: Config) -> None:
    theirs, ours = (dict(flattened(each.model_dump())) for each in (origin.config, config))
    if unlike := [key for key in SHAPE_KEYS if theirs[key] != ours[key]]:
        settings = " ".join(f"{key}={as_typed(theirs[key])}" for key in unlike)
        raise InputError(
            f"init={config.init} has another network. To start from it, add {settings}"
        )


def resume(given: Settings, objects: Objects, folder: RunFolder) -> Result:
    if not folder.last.exists():
        config = continued_config(recorded_config(folder), given, [])
        require_trust(config, objects, trusted_arguments(config, given), str(folder.config))
        log.warning("%s has no checkpoint to go on from, so it starts at step 0.", folder.path)
        return start(config, None, objects, folder)

    checkpoint = read_checkpoint(folder.last)
    with checkpoint.reading("a run that can be resumed"):
        lengths, summary = (checkpoint.content["training"][key] for key in ("lengths", "summary"))
    config = continued_config(checkpoint.config, given, lengths)
    with ExitStack() as resources:
        isolate_torch(config, resources)
        trusted = trusted_arguments(config, given)
        require_trust(config, objects, trusted, str(checkpoint.path))
        folder.secrets = secrets_of(config)
        problem, actor = checkpoint.restore(objects, trusted, config.device, config)
        earlier = checkpoint.config
        unchanged = (config.steps, config.stop_at) == (earlier.steps, earlier.stop_at)
        if summary and (config.steps <= checkpoint.content["steps"] or unchanged):
            if not folder.summary.exists():
                folder.write_summary(summary)
            replay = checkpoint.content["training"].get("replay")
            remove_replays(folder.last.parent, but=replay if config.keep_replay else None)
            return actor, summary
        return actor, Trainer(config, problem, objects, actor, folder, resources, checkpoint).run()

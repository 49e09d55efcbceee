"""Starts a run, or picks one up."""

import errno
from contextlib import ExitStack
from typing import Any

import torch

from qbeta_torch.config.code import Objects, require_trust
from qbeta_torch.config.schema import Config
from qbeta_torch.config.settings import Settings
from qbeta_torch.errors import RunError
from qbeta_torch.learning.agent import Agent
from qbeta_torch.runs.assembly import build_agent
from qbeta_torch.runs.checkpoint import read_checkpoint
from qbeta_torch.runs.folder import RunFolder
from qbeta_torch.runs.problem import build_problem
from qbeta_torch.runs.resume import continued_config, recorded_config, trusted_arguments
from qbeta_torch.runs.trainer import Trainer

Result = tuple[Agent, dict[str, Any]]


def start(config: Config, objects: Objects, folder: RunFolder) -> Result:
    with ExitStack() as resources:
        isolate_torch(config, resources)
        problem = build_problem(config, objects)
        agent = build_agent(config, problem, objects, config.device)
        return agent, Trainer(config, problem, agent, folder, resources).run()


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
        problem, agent = checkpoint.restore(objects, trusted, config.device, config)
        if summary and config.steps <= checkpoint.content["steps"]:
            if not folder.summary.exists():
                folder.write_summary(summary)
            return agent, summary
        return agent, Trainer(config, problem, agent, folder, resources, checkpoint).run()


def isolate_torch(config: Config, resources: ExitStack) -> None:
    """Seed torch and set its threads, and give the caller theirs back afterwards."""
    resources.push(_explain_full_disk)
    resources.enter_context(torch.random.fork_rng(devices=range(torch.cuda.device_count())))
    resources.callback(torch.set_num_threads, torch.get_num_threads())
    torch.set_num_threads(config.threads)
    torch.manual_seed(config.seed)


def _explain_full_disk(kind: object, error: BaseException | None, traceback: object) -> None:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise RunError(
            f"Cannot write the run's files: {error.strerror}. Any checkpoint is kept, and "
            "resume=true goes on from it."
        ) from error

"""The public functions. Each checks its settings before it imports torch."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qbeta_torch.config.code import KEYS, Objects, split_objects
from qbeta_torch.config.compose import fresh_config, with_file
from qbeta_torch.config.schema import (
    Config,
    EvaluateCommand,
    ReportCommand,
    StudyCommand,
    validated,
)
from qbeta_torch.config.settings import plain
from qbeta_torch.errors import InputError, brief
from qbeta_torch.runs.folder import RunFolder, claimed

if TYPE_CHECKING:
    from qbeta_torch.learning.agent import Agent
    from qbeta_torch.runs.problem import Problem

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    agent: "Agent"
    summary: dict[str, Any]  # as in summary.json
    directory: Path


@dataclass(frozen=True)
class Solution:
    observations: np.ndarray  # [states]: those in which an episode can be going on
    q_values: np.ndarray  # [states, options]
    can_start: np.ndarray  # [states, options]
    start_value: float


@dataclass(frozen=True)
class Report:
    directory: Path
    figure: Path
    groups: list[dict[str, Any]]  # as in summary.csv
    left_out: dict[str, str]  # each run that does not count, and why
    text: str  # what the command prints


@dataclass(frozen=True)
class Study:
    directory: Path
    figures: list[Path]
    verdicts: dict[int, str]  # by claim, for the paper's own learner
    findings: list[dict[str, Any]]  # as in verdicts.csv
    text: str  # what the command prints


def train(**settings: Any) -> Run:
    """Train, with the keys of the command line: `train(domain="chain", network={"hidden": [64]})`.

    These also take Python objects:
        env: a function that makes a Gymnasium environment.
        options: a list of `Option` objects and names of built-in sets.
        network: a function from the shape of one input to a torch module that gives features.
        beta, zeta: a function from a batch of observations to [N] or [N, options] chances.
    """
    given, objects = split_objects(settings)
    given = with_file(given)
    run_dir = given.get("run_dir")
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
        from qbeta_torch.runs import launch

        if folder.holds_run():
            agent, summary = launch.resume(given, objects, folder)
        else:
            agent, summary = launch.start(config or fresh_config(given), objects, folder)
    return Run(agent, summary, folder.path)


def load(
    checkpoint: str | Path, *, device: str = "auto", trust: bool = False, **objects: Any
) -> "Agent":
    """Load the agent of a checkpoint file, or of a run folder's last checkpoint.

    A run that used your own code needs `trust=True`, which lets the file name what to import,
    or the objects again: `env`, `options`, `network`, `beta` and `zeta`, as given to `train`.
    """
    given = {"checkpoint": checkpoint, "device": device, "trust": trust}
    return _restore(validated(EvaluateCommand, plain(given)), objects)[2]


def evaluate(
    checkpoint: str | Path,
    *,
    beta: Any = None,
    episodes: int = 100,
    seed: int = 0,
    video: str | Path | None = None,
    device: str = "auto",
    trust: bool = False,
    **objects: Any,
) -> dict[str, Any]:
    """Run a checkpoint without exploration, and return figures like summary.json's "evaluation".

    `beta` defaults to the run's own, and `video` names a GIF to write. The rest is as in `load`.
    """
    if callable(beta):
        objects, beta = objects | {"beta": beta}, None
    given = {"checkpoint": checkpoint, "beta": beta, "episodes": episodes, "seed": seed}
    given |= {"video": video, "device": device, "trust": trust}
    command = validated(EvaluateCommand, plain(given))
    config, problem, agent = _restore(command, objects)

    from qbeta_torch.runs.assembly import generator
    from qbeta_torch.runs.evaluation import evaluate_agent, with_beta
    from qbeta_torch.runs.video import record_gif

    if command.beta is not None:
        if agent._head_for(command.beta) is None:
            log.warning(
                "beta=%g was not learned: this agent has %s. It stops options with beta=%g, and "
                "chooses them by its main values.",
                *(command.beta, agent._learned_text(), command.beta),
            )
        agent = with_beta(agent, command.beta)
    if command.video:
        record_gif(agent, problem.domain, Path(command.video).expanduser(), command.seed)
    rng = generator(command.seed, "evaluate command")
    return evaluate_agent(agent, problem.domain, config.gamma, command.episodes, rng).figures


def solve(**settings: Any) -> Solution:
    """Return the exact q_β of a finite domain, given settings as for `train`.

    The options are free of noise unless `epsilon_opt` is among the arguments.
    """
    given, objects = split_objects(settings)
    config = fresh_config(with_file({"epsilon_opt": 0.0} | given))

    from qbeta_torch.learning.terminations import early_stop
    from qbeta_torch.reference.solver import Solver
    from qbeta_torch.runs.exact import reachable_model, true_values
    from qbeta_torch.runs.problem import build_problem

    problem = build_problem(config, objects)
    model = reachable_model(problem)
    solver = Solver(model, problem.options, config.gamma, config.epsilon_opt)
    beta = early_stop(problem.beta, model.observations, progress=1.0)
    q, start_value = true_values(solver, beta, config.target_policy == "greedy")
    return Solution(model.observations, q, solver.can_start, start_value)


def report(
    runs: str | Path,
    *,
    out: str | Path | None = None,
    metric: str | None = None,
    clock: str = "steps",
) -> Report:
    """Write learning curves and tables for the runs under a folder, grouped by their settings."""
    given = {"runs": runs, "out": out, "metric": metric, "clock": clock}
    command = validated(ReportCommand, plain(given))

    from qbeta_torch.reports.report import make_report

    return make_report(command)


def study(
    name: str,
    *,
    quick: bool = False,
    network: bool = True,
    run_dir: str | Path | None = None,
    progress: bool = True,
    hydra: Sequence[str] = (),
) -> Study:
    """Run one of the paper's experiments, or what is missing of it, and judge its claims.

    `hydra` takes overrides for the launcher, such as `["hydra.launcher.n_jobs=4"]`.
    """
    given = {"name": name, "quick": quick, "network": network, "run_dir": run_dir}
    command = validated(StudyCommand, plain(given | {"progress": progress}))

    from qbeta_torch.launcher import for_hydra

    if isinstance(hydra, str) or for_hydra([str(word) for word in hydra]) != list(hydra):
        raise InputError(f"hydra={brief(hydra)}: expected a list like ['hydra/launcher=joblib'].")

    from qbeta_torch.studies.study import run_study

    return run_study(command, hydra)


def _restore(command: EvaluateCommand, given: Objects) -> tuple[Config, "Problem", "Agent"]:
    _, objects = split_objects(given)
    for name, value in given.items():
        if value is not None and name not in objects:
            raise InputError(
                f"{name}={brief(value)} is not accepted. A checkpoint takes the Python objects "
                f"that it was trained with, as {', '.join(KEYS)}."
            )
    from qbeta_torch.runs.checkpoint import read_checkpoint

    checkpoint = read_checkpoint(command.checkpoint)
    config = checkpoint.config
    had_code = {
        "env": config.domain.id or config.domain.factory,
        "options": True,
        "network": config.network.body,
        "beta": isinstance(config.beta, dict),
        "zeta": isinstance(config.zeta, dict),
    }
    if unused := [name for name in objects if not had_code[name]]:
        raise InputError(f"{checkpoint.path} was not trained with a function as {unused[0]}=….")
    return config, *checkpoint.restore(objects, KEYS if command.trust else (), command.device)

"""The public functions. Each checks its settings before it imports torch."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qbeta_torch.config.code import ALL_CODE, KEYS, Objects, split_objects, stored_code
from qbeta_torch.config.composer import for_hydra, with_files
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.schema import (
    CheckpointCommand,
    EvaluateCommand,
    ExportCommand,
    OptionsCommand,
    ReportCommand,
    SectionT,
    StudyCommand,
    validated,
)
from qbeta_torch.config.settings import nested, plain
from qbeta_torch.errors import InputError, brief
from qbeta_torch.storage.migrations import lift_settings
from qbeta_torch.storage.resume import trusted_arguments
from qbeta_torch.training.run import Run, run_training

if TYPE_CHECKING:
    from qbeta_torch.agent.actor import Actor
    from qbeta_torch.agent.agent import Agent
    from qbeta_torch.assembly.problem import Problem
    from qbeta_torch.evaluation.exact import Solution
    from qbeta_torch.gallery.gallery import Gallery
    from qbeta_torch.options.option import Option
    from qbeta_torch.reports.report import Report
    from qbeta_torch.storage.checkpoint import Checkpoint
    from qbeta_torch.studies.study import Study

log = logging.getLogger(__name__)


def train(
    *, callback: "Callable[[Agent, dict[str, Any]], Any] | None" = None, **settings: Any
) -> Run:
    """Train, with the keys of the command line: `train(domain="chain", network={"hidden": [64]})`.

    `config` names a file of settings, and `experiment` an experiment. These take Python objects:

        env: a function that makes a Gymnasium environment.
        options: a list of `Option` objects and names of built-in sets.
        network: a function from the shape of one input to a torch module that gives features.
        beta, zeta: a function from a batch of observations to [N] or [N, options] chances.
        trace: a function from β, μ and ρ to the weights `stay` and `switch`.
        behaviour: a subclass of `Behaviour`.
        discover: a subclass of `Discovery`, or a list that holds some.
        guide: a function from an observation to an action, a class whose instances are, or an
            object with `predict`.
        demos: a list of episodes, or a Minari dataset.

    `callback` is called after each evaluation, with the agent and the evaluation's figures, which
    include `steps`. If it returns False, the run finishes.
    """
    if callback is not None and not callable(callback):
        raise InputError(f"callback={brief(callback)}: expected a function of (agent, figures).")
    given, objects = split_objects(settings)
    return run_training(with_files(given, lift_settings), objects | {"callback": callback})


def load(
    checkpoint: str | Path, *, device: str = "auto", trust: bool = False, **objects: Any
) -> "Agent":
    """Load the agent of a checkpoint file, or of a run folder's last checkpoint.

    A run that used your own code needs `trust=True`, which lets the file name what to import,
    or the objects again: `env`, `options`, `network`, `beta` and `zeta`, as given to `train`.
    `domain` changes the run's own task, as in `domain={"kwargs": {"is_slippery": True}}`.
    """
    command = _checked(CheckpointCommand, checkpoint=checkpoint, device=device, trust=trust)
    actor = _restore(command, objects)[2]

    from qbeta_torch.agent.agent import Agent

    return Agent(actor)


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
    command = _checked(EvaluateCommand, **given, video=video, device=device, trust=trust)
    stored, problem, actor = _restore(command, objects)

    from qbeta_torch.assembly.runtime import generator
    from qbeta_torch.evaluation.episodes import evaluate_actor
    from qbeta_torch.evaluation.video import record_gif

    if command.beta is not None:
        if actor.head_for(command.beta) is None:
            log.warning(
                "beta=%g was not learned: this agent has %s. It stops options with beta=%g, and "
                "chooses them by its main values.",
                command.beta,
                actor.learned_text(),
                command.beta,
            )
        actor = actor.with_beta(command.beta)
    if command.video:
        record_gif(actor, problem.domain, Path(command.video).expanduser(), command.seed)
    rng = generator(command.seed, "evaluate command")
    return evaluate_actor(actor, problem.domain, stored.config.gamma, command.episodes, rng).figures


def export(
    checkpoint: str | Path, *, out: str | Path = "policy.onnx", trust: bool = False, **objects: Any
) -> Path:
    """Write a trained policy as an ONNX file. The rest is as in `load`."""
    objects.pop("device", None)
    command = _checked(ExportCommand, checkpoint=checkpoint, out=out, device="cpu", trust=trust)
    _, problem, actor = _restore(command, objects, compiled=False)

    from qbeta_torch.exporting.onnx import write_onnx

    path = Path(command.out).expanduser()
    write_onnx(actor, problem.domain.has_masks or "gave_masks" in problem.assets, path)
    return path


def load_options(checkpoint: str | Path, *, trust: bool = False, **objects: Any) -> "list[Option]":
    """Return the options that a run discovered or learned, frozen. The rest is as in `load`."""
    command = _checked(CheckpointCommand, checkpoint=checkpoint, device="cpu", trust=trust)
    stored, problem, _ = _restore(command, objects)

    from qbeta_torch.assembly.skills import require_skills, restore_skills

    skills = restore_skills(
        require_skills(stored.content, stored.path), problem.domain, command.checkpoint
    )
    return [skills.option(index, command.checkpoint) for index in range(len(skills.names))]


def show_options(
    checkpoint: str | Path,
    *,
    out: str | Path | None = None,
    episodes: int = 10,
    seed: int = 0,
    device: str = "auto",
    trust: bool = False,
    **objects: Any,
) -> "Gallery":
    """Write pictures, clips and a table of a run's options, by default to its folder `options`."""
    given = {"checkpoint": checkpoint, "out": out, "episodes": episodes, "seed": seed}
    command = _checked(OptionsCommand, **given, device=device, trust=trust)
    stored, problem, actor = _restore(command, objects)

    from qbeta_torch.assembly.discovery import restore_novelty
    from qbeta_torch.assembly.skills import restore_skills
    from qbeta_torch.discovery.frozen import Skills
    from qbeta_torch.gallery.gallery import make_gallery

    skills = stored.content.get("skills")
    own = restore_skills(skills, problem.domain, command.checkpoint) if skills else None
    eigen = own if isinstance(own, Skills) else None  # learned options are the agent's own
    home = stored.path.parents[stored.path.parent.name == "checkpoints"]
    folder = Path(command.out).expanduser() if command.out else home / "options"
    with stored.reading("the novelty option"):
        weights = stored.content.get("novelty")
        explorer = restore_novelty(weights, stored.config, actor) if weights else None
    return make_gallery(
        actor, problem.domain, eigen, explorer, folder, command.episodes, command.seed
    )


def solve(**settings: Any) -> "Solution":
    """Return the exact q_β of a finite domain, given settings as for `train`.

    The options are free of noise unless `epsilon_opt` is among the arguments.
    """
    given, objects = split_objects(settings)
    given = {"epsilon_opt": 0.0, "discover": None} | given
    config = fresh_config(with_files(given, lift_settings))

    from qbeta_torch.assembly.solving import solve_config

    return solve_config(config, objects)


def report(
    runs: str | Path,
    *,
    out: str | Path | None = None,
    metric: str | None = None,
    clock: str = "steps",
) -> "Report":
    """Write learning curves and tables for the runs under a folder, grouped by their settings."""
    command = _checked(ReportCommand, runs=runs, out=out, metric=metric, clock=clock)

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
) -> "Study":
    """Run one of the paper's experiments, or what is missing of it, and judge its claims.

    `hydra` takes overrides for the launcher, such as `["hydra.launcher.n_jobs=4"]`.
    """
    given = {"name": name, "quick": quick, "network": network, "run_dir": run_dir}
    command = _checked(StudyCommand, **given, progress=progress)
    if isinstance(hydra, str) or for_hydra([str(word) for word in hydra]) != list(hydra):
        raise InputError(f"hydra={brief(hydra)}: expected a list like ['hydra/launcher=joblib'].")

    from qbeta_torch.studies.study import run_study

    return run_study(command, hydra)


def _checked(schema: type[SectionT], **arguments: Any) -> SectionT:
    return validated(schema, plain(arguments))


def _restore(
    command: CheckpointCommand, given: Objects, compiled: bool = True
) -> tuple["Checkpoint", "Problem", "Actor"]:
    of_domain = {key: value for key, value in given.items() if key.partition(".")[0] == "domain"}
    given = {key: value for key, value in given.items() if key not in of_domain}
    changes = nested(item for item in of_domain.items() if item[1] is not None).get("domain")
    _, objects = split_objects(given)
    for name, value in given.items():
        if value is not None and name not in objects:
            raise InputError(
                f"{name}={brief(value)} is not accepted. A checkpoint takes the Python objects "
                f"that it was trained with, as {', '.join(KEYS)}."
            )
    from qbeta_torch.storage.checkpoint import read_checkpoint

    checkpoint = read_checkpoint(command.checkpoint).with_domain(changes or {})
    config = checkpoint.config
    had_code = {name: isinstance(value, dict) for name, value in stored_code(config).items()}
    had_code |= {"options": True, "env": had_code["env"] or bool(config.domain.id)}
    if unused := [name for name in objects if not had_code[name]]:
        raise InputError(f"{checkpoint.path} was not trained with a function as {unused[0]}=….")
    trusted = ALL_CODE if command.trust else trusted_arguments(config, {"domain": changes or {}})
    if not compiled:
        learner = config.learner.model_copy(update={"compiled": False})
        config = config.model_copy(update={"learner": learner})
    return checkpoint, *checkpoint.restore(objects, trusted, command.device, config)

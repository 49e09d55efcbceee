"""The `qbeta` command."""

import atexit
import gc
import json
import os
import re
import shlex
import sys
import textwrap
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from hydra.types import RunMode
from omegaconf import OmegaConf

from qbeta_torch import __version__, api
from qbeta_torch.config.auto import are_primitive
from qbeta_torch.config.code import require_trust
from qbeta_torch.config.composer import Composed, Composer, for_hydra
from qbeta_torch.config.flags import read_flags, without_flags
from qbeta_torch.config.hydra_settings import resolve_hydras, settings_of_one_run, whole_config
from qbeta_torch.config.schema import (
    Config,
    EvaluateCommand,
    ExportCommand,
    OptionsCommand,
    ReportCommand,
    Section,
    SectionT,
    StudyCommand,
    accepted_values,
    validated,
)
from qbeta_torch.config.settings import from_arguments
from qbeta_torch.config.sources import domain_names
from qbeta_torch.errors import InputError, RunError, brief, suggestion
from qbeta_torch.hints import program
from qbeta_torch.storage.folder import RunFolder
from qbeta_torch.storage.migrations import lift_settings
from qbeta_torch.storage.resume import stored_config
from qbeta_torch.training.run import Run, foreseen_settings, run_training

# The imports live as long as the command does. Scanning them for garbage is a tenth of start-up.
gc.freeze()
atexit.register(gc.freeze)  # the same for torch's, which Python would scan as it leaves

HELP = """\
Deep Q(β): behave with long options, and learn the values of shorter ones.

  qbeta train [key=value …]                      train an agent (the same as python train.py)
  qbeta evaluate checkpoint=PATH [key=value …]   run a trained one
  qbeta options checkpoint=PATH [key=value …]    show its options
  qbeta export checkpoint=PATH out=FILE.onnx     write its policy for other programs
  qbeta report runs=FOLDER [key=value …]         plot and tabulate a sweep
  qbeta study name=DOMAIN [key=value …]          check the paper's claims

Examples:
  qbeta train domain=cliffwalk run_dir=runs/cliff
  qbeta evaluate checkpoint=runs/cliff

Each command has its own --help."""

TRAIN_HELP = """\
Train an agent: qbeta train [key=value …], or python train.py [key=value …]

Examples:
  qbeta train                                       Pinball, with tuned defaults
  qbeta train domain=cliffwalk beta=0.8 zeta=0 seed=3 run_dir=runs/cliff
  qbeta train domain=gym domain.id=mine:Task-v0     any task of yours, with no settings
  qbeta train domain=minigrid domain.id=MiniGrid-KeyCorridorS3R3-v0
  qbeta train +experiment=rooms_quick               a named set of overrides
  qbeta train --config-dir mine +experiment=short   one of your own
  qbeta train config=mine.yaml steps=6e5            settings from a file
  qbeta train run_dir=runs/cliff resume=true        go on with a run
  qbeta train -m beta=0,0.5,1 seed=0,1,2 hydra/launcher=joblib      a sweep
  qbeta train domain=taxi --cfg job                 print the settings and stop
"""

EVALUATE_HELP = """\
Run a trained agent without exploration: qbeta evaluate checkpoint=PATH [key=value …]

Examples:
  qbeta evaluate checkpoint=runs/cliff
  qbeta evaluate checkpoint=runs/cliff/checkpoints/best.pt beta=1 episodes=1000 json=true
  qbeta evaluate checkpoint=runs/cliff video=cliff.gif
  qbeta evaluate checkpoint=runs/lake domain.kwargs.is_slippery=true
"""

OPTIONS_HELP = """\
Draw a run's options, and tabulate their use: qbeta options checkpoint=PATH [key=value …]

Example:
  qbeta train domain=rooms discover=eigen run_dir=runs/skills
  qbeta options checkpoint=runs/skills
"""

EXPORT_HELP = """\
Write a trained policy as an ONNX file: qbeta export checkpoint=PATH [key=value …]

Example:
  qbeta export checkpoint=runs/lake out=policy.onnx
"""

REPORT_HELP = """\
Plot and tabulate runs, grouped by the keys that differ: qbeta report runs=FOLDER [key=value …]

Examples:
  qbeta report runs=runs/sweep
  qbeta report runs=runs/sweep metric=eval/length clock=decisions out=figures
"""

STUDY_HELP = """\
Run one of the paper's experiments, and judge its claims: qbeta study name=DOMAIN [key=value …]

Examples:
  qbeta study name=chain quick=true                 about a minute
  qbeta study name=cliffwalk network=false          the paper's own learner alone
  qbeta study name=transfer                         do discovered options help with new goals?
  qbeta study name=learned_options                  does a long β keep options from shrinking?
  qbeta study name=pinball hydra/launcher=submitit_slurm

A full study takes minutes to half an hour. It uses all cores unless told otherwise, as by
hydra.launcher.n_jobs=2. Finished runs are kept, so the same command goes on after a break.
"""


def main(arguments: Sequence[str] | None = None) -> int:
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    domains = f"\nDomains: {', '.join(domain_names())}\n"
    domains += "A setting that is worked out from the task or the budget also takes auto.\n"
    commands: dict[str, tuple[Callable[[list[str]], None], str, type[Section]]] = {
        "train": (_train, TRAIN_HELP + domains, Config),
        "evaluate": (_evaluate, EVALUATE_HELP, EvaluateCommand),
        "options": (_options, OPTIONS_HELP, OptionsCommand),
        "export": (_export, EXPORT_HELP, ExportCommand),
        "report": (_report, REPORT_HELP, ReportCommand),
        "study": (_study, STUDY_HELP, StudyCommand),
    }
    try:
        if command in ("-h", "--help", "--version"):
            _say(__version__ if command == "--version" else HELP)
        elif command in commands:
            run, about, schema = commands[command]
            _say(about + _key_list(schema)) if {"-h", "--help"} & set(rest) else run(rest)
        else:
            raise InputError(
                f"Unknown command {brief(command)}. Expected one of {', '.join(commands)}."
                + suggestion(command, commands)
            )
    except (InputError, RunError) as error:
        notes = [note for note in getattr(error, "__notes__", ()) if "resume=true" in note]
        print(f"Error: {error}", *notes, sep="\n", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _train(arguments: list[str]) -> None:
    flags, words = read_flags(arguments)
    composer = Composer(flags.config_dir, flags.config_name, lift_settings)
    if flags.cfg:
        _print_config(composer.compose(words), words, flags.cfg, flags.package)
    elif flags.info:
        composer.show_info(flags.info, words)
    elif flags.multirun or _asks_for_a_sweep(composer, words):
        from qbeta_torch.sweeps.sweep import sweep

        sweep(composer, words)
    else:
        _print_summary(run_training(settings_of_one_run(composer.compose(words), words), {}))


def _asks_for_a_sweep(composer: Composer, words: list[str]) -> bool:
    single = [word for word in words if not re.search(r"[,(]", word) or word.startswith("hydra")]
    return composer.compose(single).hydra.mode == RunMode.MULTIRUN


def _print_config(composed: Composed, words: list[str], topic: str, package: str | None) -> None:
    shown = OmegaConf.create()
    if topic != "hydra":
        with whole_config(composed, words) as whole:
            shown.merge_with(foreseen_settings(resolve_hydras(composed.given, whole)))
    if topic != "job":
        shown.hydra = OmegaConf.masked_copy(
            composed.hydra, ["run", "sweep", "launcher", "sweeper", "job"]
        )
    if package:
        shown = OmegaConf.select(shown, package)
        if not OmegaConf.is_config(shown):
            raise InputError(f"--package {package} is not a section of the config.")
    _say(OmegaConf.to_yaml(shown))


def _evaluate(arguments: list[str]) -> None:
    command = _command(EvaluateCommand, arguments)
    with redirect_stdout(sys.stderr):  # environments may print, and json=true promises JSON alone
        figures = api.evaluate(**command.model_dump(exclude={"as_json"}))
    if command.as_json:
        _say(json.dumps(figures))
    else:
        _say(_table(figures) + (f"\nWrote {command.video}" if command.video else ""))


def _options(arguments: list[str]) -> None:
    gallery = api.show_options(**_command(OptionsCommand, arguments).model_dump())
    _say(
        f"{gallery.text}\n\nWrote {gallery.directory / 'options.md'}, and the files that it shows."
    )


def _export(arguments: list[str]) -> None:
    path = api.export(**_command(ExportCommand, arguments).model_dump())

    from qbeta_torch.exporting.onnx import signature

    _say(f"Wrote {path}\n\n{signature(path)}")


def _report(arguments: list[str]) -> None:
    report = api.report(**_command(ReportCommand, arguments).model_dump())
    _say(f"{report.text}\n\nWrote {report.figure}, and tables beside it.")


def _study(arguments: list[str]) -> None:
    hydra = for_hydra(arguments)
    command = _command(StudyCommand, [word for word in arguments if word not in hydra])
    study = api.study(**command.model_dump(), hydra=hydra)
    _say(f"{study.text}\n\nWrote {study.directory / 'verdicts.md'}, with figures and CSV files.")


def _command(schema: type[SectionT], arguments: list[str]) -> SectionT:
    if arguments and not re.match(r"-|.*=", arguments[0]):
        raise InputError(
            f"Expected key=value, such as {next(iter(schema.model_fields))}={arguments[0]}"
        )
    return validated(schema, from_arguments(without_flags(arguments)))


def _key_list(schema: type[Section]) -> str:
    lines = [
        textwrap.fill(takes, 100, initial_indent=f"  {key:<27}", subsequent_indent=" " * 29)
        for key, takes in accepted_values(schema)
        if not takes.startswith("keys such as")
    ]
    return "\nKeys (the pages under docs/ explain them):\n" + "\n".join(lines)


def _table(figures: dict[str, Any]) -> str:
    episodes = "1 episode" if figures["episodes"] == 1 else f"{figures['episodes']:,} episodes"
    return (
        f"Over {episodes} with beta = {figures['beta']}:\n"
        f"  return             {figures['return_mean']:.6g} (standard deviation "
        f"{figures['return_std']:.3g})\n"
        f"  discounted return  {figures['discounted_return_mean']:.6g}\n"
        f"  length             {figures['length_mean']:.6g} steps\n"
        f"  terminated         {figures['terminated_fraction']:.1%}"
    ) + (
        f"\n  success            {figures['success_rate']:.1%}" if "success_rate" in figures else ""
    )


def _comparison(agent: dict[str, Any], guide: dict[str, Any]) -> str:
    lines = [f"On the same {agent['episodes']} episodes (mean ± standard deviation):"]
    for name, figures in (("the agent", agent), ("the guide", guide)):
        success = f", success {figures['success_rate']:.1%}" if "success_rate" in figures else ""
        spread = f"{figures['return_mean']:.6g} ± {figures['return_std']:.3g}"
        lines.append(f"  {name}          return {spread}{success}")
    return "\n".join(lines)


def _print_summary(run: Run) -> None:
    summary = run.summary
    _say(f"Trained for {summary['steps']:,} steps in {summary['seconds']:.0f} s.")
    _say(_table(summary["evaluation"]))
    if exact := summary.get("exact"):
        _say(f"  RMS error          {exact['rms_error']:.3g}, against the exact values")
        worth, target = (round(exact[key], 4) + 0.0 for key in ("policy_value", "target_value"))
        _say(f"  exact value        {worth:g} at the start (the target policy's is {target:g})")
    if guide := summary.get("guide"):
        _say(_comparison(summary["evaluation"], guide))
    if "discovered_steps" in summary:
        share = summary["discovered_steps"] / summary["steps"]
        _say(f"Exploring with what it discovered took {share:.0%} of the training steps.")
    if "discovered_steps" in summary and summary.get("first_reward") is not None:
        _say(
            f"The first reward above the usual was {summary['first_reward']:.3g}, at step "
            f"{summary['first_reward_step']:,}. The highest was {summary['highest_reward']:.3g}."
        )
    folder = str(run.directory)
    pictures = " and ".join(sorted(path.name for path in run.directory.glob("*.png")))
    _say(f"\nThe run is in {folder}{f', with {pictures}' if pictures else ''}. Next:")
    for command in _next_commands(run.directory):
        _say(f"  {command}")


def _next_commands(folder: Path) -> list[str]:
    from qbeta_torch.archives import open_checkpoint

    config, checkpoint = stored_config(RunFolder(folder)), shlex.quote(f"checkpoint={folder}")
    try:
        require_trust(config, {}, (), str(folder), to_train=False)
    except InputError:
        checkpoint += " trust=true"
    content = open_checkpoint(folder)[1]
    renders = content["assets"].get("renders")
    video = " " + shlex.quote(f"video={folder}/episode.gif") if renders else ""
    commands = [
        f"{program('tensorboard')} --logdir {shlex.quote(str(folder))}",
        f"{program('qbeta')} evaluate {checkpoint}{video}",
    ]
    if "exact amounts" in str(content["signature"].get("actions")) and are_primitive(
        config.options
    ):
        commands.append(f"{program('qbeta')} export {checkpoint}")
    elif config.discovers or "learned" in (
        config.beta,
        *re.findall("learned", str(config.options)),
    ):
        commands.append(f"{program('qbeta')} options {checkpoint}")
    return commands


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # β and … are not in every terminal's encoding
    print(text.encode(encoding, "replace").decode(encoding))

"""Every setting, with its type and range. A field's description is what an error says it takes."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, JsonValue, ValidationError, model_validator

from qbeta_torch.config.domain import DomainSettings
from qbeta_torch.config.fields import (
    CODE,
    MAX_STEPS,
    Chance,
    Code,
    Device,
    Flag,
    Section,
    Share,
    Text,
    Whole,
    count,
)
from qbeta_torch.errors import InputError, brief, suggestion


class Schedule(Section):
    """A termination that changes linearly over the first `fraction` of a run."""

    start: Chance | list[Chance]
    end: Chance | list[Chance]
    fraction: Share = 1.0


class Fading(Section):
    """A number that changes linearly over the first `fraction` of a run."""

    start: Chance
    end: Chance
    fraction: Share = 1.0


Recency = Annotated[float, Field(ge=0, le=0.9)]


class FadingRecency(Fading):
    """At 1, only the newest step would be replayed."""

    start: Recency
    end: Recency


class RunOptions(Section):
    """The options that another run discovered: all, or those with the numbers in `only`."""

    run: Text
    only: Annotated[list[Annotated[Whole, Field(ge=0)]], Field(min_length=1)] | None = None


class LearnedEntry(Section):
    """That many options whose policies are learned from the task's reward."""

    learned: Annotated[Whole, count(1, 256)]


Kind = Literal["novelty", "eigen"] | Code
OptionEntry = Text | Code | RunOptions | LearnedEntry
MayFade = Annotated[
    Chance | Fading, Field(description="a number from 0 to 1, or a schedule {start: 0.4, end: 0}")
]
Folder = Annotated[Text | None, Field(description="the path of a folder")]
Termination = Annotated[
    Chance | list[Chance] | Schedule | Code | Literal["learned"],
    Field(
        description="a number from 0 to 1, a list with one for each option, a schedule "
        f"{{start: 0.5, end: 1, fraction: 0.8}}, a function {CODE} or learned"
    ),
]


class NetworkSettings(Section):
    """The keys under `network`."""

    hidden: list[Annotated[Whole, Field(ge=1, le=16_384)]] = Field(
        max_length=32, description="up to 32 layer widths from 1 to 16,384, such as [128,128]"
    )
    body: Code | None = Field(description=f"a function from an input shape to a module, {CODE}")
    waves: Whole = count(0, 4096)
    frequency: float = Field(gt=0, le=1000, description="a number above 0, up to 1,000")
    learn_frequencies: Flag
    gap_scale: float = Field(ge=1, le=100, description="a number from 1 to 100")


class LearnerSettings(Section):
    """The keys under `learner`."""

    batch_size: Whole = count(1, 1_000_000)
    window: Whole = count(1, 10_000)
    replay_ratio: float = Field(gt=0, le=10_000, description="a number above 0, up to 10,000")
    learning_rate: Share
    target_update: Share
    averaging: Share
    cap_values: Flag
    balance: Chance
    recency: Recency | FadingRecency = Field(
        description="a number from 0 to 0.9, or a schedule {start: 0.8, end: 0}"
    )
    warmup: Whole = count(0, MAX_STEPS)
    successes: Annotated[float, Field(ge=0, le=0.9, description="a number from 0 to 0.9")]
    uncorrected: MayFade
    optimiser: Literal["adam", "soap"] = Field(description="adam or soap")
    compiled: Flag
    trace: Code | None = Field(description=f"a function of β, μ and ρ, {CODE}")


class DiscoverySettings(Section):
    """The keys under `discovery`."""

    gamma: Annotated[float, Field(ge=0, lt=1, description="a number from 0, and below 1")]
    eigenfunctions: Annotated[Whole, count(1, 64)]


class BufferSettings(Section):
    """The keys under `buffer`."""

    capacity: Whole = count(1, MAX_STEPS)


class EvaluationSettings(Section):
    """The keys under `evaluation`."""

    every: Whole | None = count(1, MAX_STEPS, ", or null")
    episodes: Whole = count(1, 1_000_000)
    final_episodes: Whole = count(1, 1_000_000)


class Config(Section):
    """All settings of a run."""

    domain: DomainSettings
    agent: Text | None = Field(description="general, paper, or the name of a tuned agent")
    options: OptionEntry | Annotated[list[OptionEntry], Field(min_length=1)] = Field(
        description=f"the name of an option set, or a list of names, {CODE}, {{run: PATH}} and "
        "{learned: N}"
    )
    algorithm: Literal["qbeta", "onpolicy_plain", "offpolicy_plain"] = Field(
        description="qbeta, onpolicy_plain or offpolicy_plain"
    )
    beta: Termination
    zeta: Termination | None = Field(description="null, or any form of beta")
    deliberation_cost: float = Field(ge=0, description="a number from 0, in reward units")
    behaviour: Literal["paper", "excursions"] | Code = Field(
        description=f"paper, excursions, or a class {CODE}"
    )
    discover: Kind | list[Kind] | None = Field(
        description=f"null, novelty, eigen, a class {CODE}, or a list of them"
    )
    discovery: DiscoverySettings
    guide: Code | Text | None = Field(description=f"null, a controller {CODE}, or a run's folder")
    demos: Code | Text | None = Field(
        description=f"null, a Minari dataset's folder or id, or a function {CODE}"
    )
    hindsight: Flag
    scouts: Chance
    memory: Flag
    history: Flag
    temperature: MayFade
    extra_betas: list[Chance] = Field(max_length=32, description="up to 32 numbers from 0 to 1")
    all_options: Flag
    target_policy: Literal["greedy", "uniform"] = Field(description="greedy or uniform")
    gamma: Chance
    epsilon: Chance
    epsilon_start: Chance
    epsilon_fraction: Chance
    epsilon_opt: Chance
    max_segment: Whole | None = count(1, 10**9, ", or null")
    steps: Whole = count(1, MAX_STEPS)
    seed: Whole = count(0, 2**63 - 1)
    num_envs: Whole = count(1, 65_536)
    threads: Whole = count(1, 1024)
    device: Device
    network: NetworkSettings
    learner: LearnerSettings
    buffer: BufferSettings
    evaluation: EvaluationSettings
    checkpoint_every: Whole = count(1, MAX_STEPS)
    keep_replay: Flag
    init: Text | None = Field(description="a checkpoint file, or a run's folder")
    stop_at: float | None = Field(description="a mean return, or null")
    run_dir: Folder
    resume: Flag
    trust: Flag
    progress: Flag

    @property
    def discovers(self) -> list[Any]:
        kinds = self.discover if isinstance(self.discover, list) else [self.discover]
        return [kind for i, kind in enumerate(kinds) if kind and kind not in kinds[:i]]

    @model_validator(mode="after")
    def _settings_fit_together(self) -> Self:
        learner, capacity = self.learner, self.buffer.capacity
        if self.resume and not self.run_dir:
            raise InputError("resume=true needs run_dir=FOLDER, the run to go on with.")
        for key in ("all_options", "extra_betas"):
            if getattr(self, key) and self.algorithm != "qbeta":
                raise InputError(f"{key} needs algorithm=qbeta, not {self.algorithm}.")
        if self.beta == "learned" and self.algorithm != "qbeta":
            raise InputError(f"beta=learned needs algorithm=qbeta, not {self.algorithm}.")
        if self.beta != "learned" and (self.zeta == "learned" or self.deliberation_cost):
            raise InputError("zeta=learned and deliberation_cost need beta=learned.")
        if learner.trace and self.algorithm != "qbeta":
            raise InputError(f"learner.trace needs algorithm=qbeta, not {self.algorithm}.")
        if self.discover and (self.behaviour != "excursions" or not self.all_options):
            raise InputError(
                "discover needs behaviour=excursions and all_options=true, through which a "
                "discovered option's steps train the given options."
            )
        if self.behaviour != "paper" and self.algorithm != "qbeta":
            raise InputError(
                f"algorithm={self.algorithm} learns the values of how it behaves, so it needs "
                "behaviour=paper."
            )
        if learner.uncorrected and not self.all_options:
            raise InputError("learner.uncorrected needs all_options=true.")
        if len(set(self.extra_betas)) < len(self.extra_betas):
            raise InputError(f"extra_betas={self.extra_betas} names a value twice.")
        if learner.batch_size < learner.window:
            raise InputError(
                f"learner.batch_size={learner.batch_size} holds no whole window. Expected at "
                f"least learner.window={learner.window}."
            )
        if capacity < self.num_envs * learner.window:
            raise InputError(
                f"buffer.capacity={capacity} is too small. Expected at least num_envs times "
                f"learner.window, which is {self.num_envs * learner.window}."
            )
        if self.domain.processes and self.num_envs > 256:
            raise InputError(f"num_envs={self.num_envs}: domain.processes allows up to 256.")
        return self


class CheckpointCommand(Section):
    """The keys of every command that opens a checkpoint."""

    checkpoint: Text = Field(description="a checkpoint file, or a run's folder")
    domain: dict[str, JsonValue] = Field(
        {}, description="changes to the run's own task, such as domain.time_limit=500"
    )
    device: Device = "auto"
    trust: Flag = False


class ExportCommand(CheckpointCommand):
    """The keys of `qbeta export`."""

    out: Annotated[Text, Field(pattern=r"(?i)^[^\x00]*\.onnx$")] = Field(
        "policy.onnx", description="the path of an .onnx file"
    )


class EvaluateCommand(CheckpointCommand):
    """The keys of `qbeta evaluate`."""

    beta: Chance | None = Field(None, description="a number from 0 to 1")
    episodes: Annotated[Whole, count(1, 1_000_000)] = 100
    seed: Annotated[Whole, count(0, 2**63 - 1)] = 0
    video: Annotated[Text, Field(pattern=r"(?i)^[^\x00]*\.gif$")] | None = Field(
        None, description="the path of a .gif file"
    )
    as_json: Flag = Field(False, alias="json")


class OptionsCommand(CheckpointCommand):
    """The keys of `qbeta options`."""

    out: Folder = None
    episodes: Annotated[Whole, count(1, 100_000)] = 10
    seed: Annotated[Whole, count(0, 2**62)] = 0


class StudyCommand(Section):
    """The keys of `qbeta study`."""

    name: Literal["chain", "cliffwalk", "pinball", "transfer", "learned_options"] = Field(
        description="chain, cliffwalk, pinball, transfer or learned_options"
    )
    quick: Flag = False
    network: Flag = True
    run_dir: Folder = None
    progress: Flag = True


class ReportCommand(Section):
    """The keys of `qbeta report`."""

    runs: Text = Field(description="a folder with runs in it, at any depth")
    out: Folder = None
    metric: Text | None = Field(None, description="a TensorBoard tag, such as eval/length")
    clock: Literal["steps", "decisions", "episodes"] = Field(
        "steps", description="steps, decisions or episodes"
    )


SectionT = TypeVar("SectionT", bound=Section)


def validated(schema: type[SectionT], settings: dict[str, Any]) -> SectionT:
    try:
        return schema.model_validate(settings)
    except ValidationError as error:
        messages = dict.fromkeys(_explain(schema, settings, detail) for detail in error.errors())
        raise InputError("\n".join(messages)) from None


def accepted_values(schema: type[Section], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each dotted key, and what it takes."""
    for name, field in schema.model_fields.items():
        key = prefix + (field.alias or name)
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield key, f"keys such as {key}.{next(iter(field.annotation.model_fields))}=…"
            yield from accepted_values(field.annotation, f"{key}.")
        else:
            yield key, str(field.description)


def _explain(schema: type[Section], settings: dict[str, Any], detail: Any) -> str:
    if isinstance(detail.get("ctx", {}).get("error"), InputError):
        return str(detail["ctx"]["error"])
    accepted = dict(accepted_values(schema))
    path = [str(step) for step in detail["loc"]]
    while path and ".".join(path) not in accepted:
        path.pop()
    key = ".".join(path)
    is_section = not key or any(known.startswith(f"{key}.") for known in accepted)
    if is_section and len(path) < len(detail["loc"]):
        unknown = ".".join(str(step) for step in detail["loc"])
        last = {"lr": "learning_rate"}.get(detail["loc"][-1], detail["loc"][-1])
        same_end = [known for known in accepted if known.endswith(f".{last}")]
        hint = f" Did you mean {same_end[0]}?" if same_end else suggestion(unknown, accepted)
        return f"Unknown key {unknown[:80]!r}.{hint or ' --help lists the keys.'}"
    if detail["type"] == "missing" and len(path) == len(detail["loc"]):
        return f"{key} is missing. Expected {accepted[key]}."
    value: Any = settings
    for step in path:
        value = value[step]
    hint = ""
    if isinstance(value, str):
        hint = suggestion(value, accepted[key].replace(",", "").split())
        if re.fullmatch(r"[-+\d._e]+|true|false", value):
            hint = " Write it without quotes."
        if "," in value:
            hint = " Write a decimal point, not a decimal comma."
    return f"{key}={brief(value)} is not accepted. Expected {accepted[key]}.{hint}"

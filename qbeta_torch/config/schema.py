"""Every setting, with its type and range. A field's description is what an error says it takes."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    ValidationError,
    model_validator,
)

from qbeta_torch.errors import InputError, brief, suggestion


def _whole(value: Any) -> Any:
    """Let 6e5 stand for 600000."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _names_code(spec: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(spec.get("_target_", spec.get("_object_")), str):
        raise ValueError
    return spec


def _count(low: int, high: int, extra: str = "") -> Any:
    return Field(ge=low, le=high, description=f"a whole number from {low:,} to {high:,}{extra}")


Whole = Annotated[int, BeforeValidator(_whole)]
Chance = Annotated[float, Field(ge=0, le=1, description="a number from 0 to 1")]
Share = Annotated[float, Field(gt=0, le=1, description="a number above 0, up to 1")]
Flag = Annotated[bool, Field(description="true or false")]
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
Code = Annotated[dict[str, JsonValue], AfterValidator(_names_code)]
Point = Annotated[list[Chance], Field(min_length=2, max_length=2)]
Device = Annotated[
    str,
    Field(pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$", description="auto, cpu, cuda, cuda:N or mps"),
]
CODE = "{_target_: module.name}"
MAX_STEPS = 10**12


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class Schedule(Section):
    start: Chance | list[Chance]
    end: Chance | list[Chance]
    fraction: Share = 1.0


Termination = Annotated[
    Chance | list[Chance] | Schedule | Code,
    Field(
        description="a number from 0 to 1, a list with one for each option, a schedule "
        f"{{start: 0.5, end: 1, fraction: 0.8}} or a function {CODE}"
    ),
]


class DomainSettings(Section):
    name: Text = Field(description="the name of a domain")
    board: Text | None = Field(description="simple, or the path of a .cfg file")
    landmarks: Annotated[list[Point], Field(max_length=1000)] | Literal["auto"] | None = Field(
        description="auto, or up to 1,000 points on the board, such as [[0.2,0.7],[0.9,0.2]]"
    )
    landmark_starts: Chance | None = Field(description="a number from 0 to 1, or null")
    layout: Text | None = Field(description="border, switchback, or the path of a layout file")
    id: Text | None = Field(description="a Gymnasium id, such as Acrobot-v1 or module:Id")
    kwargs: dict[str, JsonValue] = Field(description="arguments, such as {is_slippery: false}")
    factory: Code | None = Field(description=f"a function that makes an environment, {CODE}")
    time_limit: Whole | None = _count(1, 10**9, ", or null")
    processes: Flag

    @model_validator(mode="after")
    def _keys_fit_the_domain(self) -> Self:
        outside = ("id", "kwargs", "factory", "processes")
        own = {
            "pinball": ("board", "landmarks", "landmark_starts"),
            "cliffwalk": ("layout",),
            "chain": (),
        }
        for key in (*own["pinball"], "layout", *outside):
            if getattr(self, key) and key not in own.get(self.name, outside):
                home = next((name for name, keys in own.items() if key in keys), "gym")
                raise InputError(
                    f"domain.{key}={getattr(self, key)} has no meaning with domain={self.name}. "
                    f"It goes with domain={home}."
                )
        for key in own.get(self.name, ())[:1]:
            if getattr(self, key) is None:
                raise InputError(f"domain={self.name} needs domain.{key}.")
        if self.name not in own and bool(self.id) == bool(self.factory):
            raise InputError(
                f"domain={self.name} needs exactly one of domain.id (such as Acrobot-v1) and "
                "domain.factory (env= in Python)."
            )
        return self


class NetworkSettings(Section):
    hidden: list[Annotated[Whole, Field(ge=1, le=16_384)]] = Field(
        max_length=32, description="up to 32 layer widths from 1 to 16,384, such as [128,128]"
    )
    body: Code | None = Field(description=f"a function from an input shape to a module, {CODE}")
    waves: Whole = _count(0, 4096)
    frequency: float = Field(gt=0, le=1000, description="a number above 0, up to 1,000")
    gap_scale: float = Field(1.0, ge=1, le=100, description="a number from 1 to 100")


class LearnerSettings(Section):
    batch_size: Whole = _count(1, 1_000_000)
    window: Whole = _count(1, 10_000)
    replay_ratio: float = Field(gt=0, le=10_000, description="a number above 0, up to 10,000")
    learning_rate: Share
    target_update: Share
    cap_values: Flag = False
    balance: Chance
    warmup: Whole = _count(0, MAX_STEPS)


class BufferSettings(Section):
    capacity: Whole = _count(1, MAX_STEPS)


class EvaluationSettings(Section):
    every: Whole | None = _count(1, MAX_STEPS, ", or null")
    episodes: Whole = _count(1, 1_000_000)
    final_episodes: Whole = _count(1, 1_000_000)


class Config(Section):
    domain: DomainSettings
    options: Text | Code | Annotated[list[Text | Code], Field(min_length=1)] = Field(
        description=f"the name of an option set, or a list of names and {CODE} entries"
    )
    algorithm: Literal["qbeta", "onpolicy_plain", "offpolicy_plain"] = Field(
        description="qbeta, onpolicy_plain or offpolicy_plain"
    )
    beta: Termination
    zeta: Termination
    extra_betas: list[Chance] = Field(max_length=32, description="up to 32 numbers from 0 to 1")
    all_options: Flag
    target_policy: Literal["greedy", "uniform"] = Field(description="greedy or uniform")
    gamma: Chance
    epsilon: Chance
    epsilon_start: Chance
    epsilon_fraction: Chance
    epsilon_opt: Chance
    max_segment: Whole | None = _count(1, 10**9, ", or null")
    steps: Whole = _count(1, MAX_STEPS)
    seed: Whole = _count(0, 2**63 - 1)
    num_envs: Whole = _count(1, 65_536)
    threads: Whole = _count(1, 1024)
    device: Device
    network: NetworkSettings
    learner: LearnerSettings
    buffer: BufferSettings
    evaluation: EvaluationSettings
    checkpoint_every: Whole = _count(1, MAX_STEPS)
    run_dir: Text | None = Field(description="the path of a folder")
    resume: Flag
    trust: Flag
    progress: Flag

    @model_validator(mode="after")
    def _settings_fit_together(self) -> Self:
        learner, capacity = self.learner, self.buffer.capacity
        if self.resume and not self.run_dir:
            raise InputError("resume=true needs run_dir=FOLDER, the run to go on with.")
        for key in ("all_options", "extra_betas"):
            if getattr(self, key) and self.algorithm != "qbeta":
                raise InputError(f"{key} needs algorithm=qbeta, not {self.algorithm}.")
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


class EvaluateCommand(Section):
    checkpoint: Text = Field(description="a checkpoint file, or a run's folder")
    beta: Chance | None = Field(None, description="a number from 0 to 1")
    episodes: Annotated[Whole, _count(1, 1_000_000)] = 100
    seed: Annotated[Whole, _count(0, 2**63 - 1)] = 0
    video: Annotated[Text, Field(pattern=r"(?i)^[^\x00]*\.gif$")] | None = Field(
        None, description="the path of a .gif file"
    )
    as_json: Flag = Field(False, alias="json")
    device: Device = "auto"
    trust: Flag = False


class StudyCommand(Section):
    name: Literal["chain", "cliffwalk", "pinball"] = Field(
        description="chain, cliffwalk or pinball"
    )
    quick: Flag = False
    network: Flag = True
    run_dir: Text | None = Field(None, description="the path of a folder")
    progress: Flag = True


class ReportCommand(Section):
    runs: Text = Field(description="a folder with runs in it, at any depth")
    out: Text | None = Field(None, description="the path of a folder")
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

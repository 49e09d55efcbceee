"""The kinds of value that settings take."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, JsonValue


def _whole(value: Any) -> Any:
    """Let 6e5 stand for 600000."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _names_code(spec: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(spec.get("_target_", spec.get("_object_")), str):
        raise ValueError
    return spec


def count(low: int, high: int, extra: str = "") -> Any:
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
    """Settings that are strictly typed, and refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

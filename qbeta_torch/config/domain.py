"""The settings under `domain`."""

from typing import Annotated, Literal, Self

from pydantic import Field, JsonValue, model_validator

from qbeta_torch.config.fields import CODE, Chance, Code, Flag, Point, Section, Text, Whole, count
from qbeta_torch.errors import InputError


class DomainSettings(Section):
    """What the task is."""

    name: Text = Field(description="the name of a domain")
    board: Text | None = Field(description="simple, or the path of a .cfg or .toml file")
    landmarks: Annotated[list[Point], Field(max_length=1000)] | Literal["auto"] | None = Field(
        description="auto, or up to 1,000 points on the board, such as [[0.2,0.7],[0.9,0.2]]"
    )
    landmark_starts: Chance | None = Field(description="a number from 0 to 1, or null")
    layout: Text | None = Field(
        description="border, switchback, four, twenty_five, or the path of a layout file"
    )
    id: Text | None = Field(description="a Gymnasium id, such as Acrobot-v1 or module:Id")
    kwargs: dict[str, JsonValue] = Field(
        description="arguments of plain data, such as {is_slippery: false}; for "
        "other objects, pass env=lambda: … in Python"
    )
    factory: Code | None = Field(description=f"a function that makes an environment, {CODE}")
    time_limit: Whole | None = count(1, 10**9, ", or null")
    processes: Flag
    overlap: Flag
    goal: (
        Annotated[list[Annotated[Whole, Field(ge=0)]], Field(min_length=2, max_length=2)] | None
    ) = Field(description="a cell as [row,column], or null")
    wrappers: list[Code] = Field(description=f"a list of wrappers, each {CODE}")
    training_wrappers: list[Code] = Field(description=f"a list of wrappers, each {CODE}")
    observe_as: Literal["auto", "vector", "planes", "codes"] | None = Field(
        description="auto, vector, planes, codes or null"
    )
    channel_axis: Literal["first", "last"] | None = Field(description="first, last or null")
    read_text: Flag
    action_levels: Annotated[Whole | None, count(2, 1000, ", or null for exact actions")]
    engine: Literal["gymnasium", "envpool", "auto"] = Field(
        description="gymnasium, envpool or auto"
    )

    @model_validator(mode="after")
    def _keys_fit_the_domain(self) -> Self:
        wrappers = ("wrappers", "training_wrappers")
        outside = ("id", "kwargs", "factory", "processes", *wrappers)
        own = {
            "pinball": ("board", "landmarks", "landmark_starts"),
            "cliffwalk": ("layout",),
            "rooms": ("layout", "goal"),
            "chain": (),
        }
        for key in (*own["pinball"], *own["rooms"], *outside):
            if getattr(self, key) and key not in own.get(self.name, outside):
                home = " or ".join(name for name, keys in own.items() if key in keys) or "gym"
                raise InputError(
                    f"domain.{key}={getattr(self, key)} has no meaning with domain={self.name}. "
                    f"It goes with domain={home}."
                )
        if self.name in own and self.engine == "envpool":
            raise InputError(f"EnvPool does not have domain={self.name}.")
        for key in own.get(self.name, ())[:1]:
            if getattr(self, key) is None:
                raise InputError(f"domain={self.name} needs domain.{key}.")
        if self.name not in own and bool(self.id) == bool(self.factory):
            raise InputError(
                f"domain={self.name} needs exactly one of domain.id (such as Acrobot-v1) and "
                "domain.factory (env= in Python)."
            )
        return self

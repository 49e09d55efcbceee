"""Hydra's flags on the command line of `qbeta train`.

Hydra's own parser cannot be built on Python 3.14, and wants all overrides in one place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from qbeta_torch.errors import InputError, brief

SHORT = {
    "-m": "--multirun",
    "-c": "--cfg",
    "-p": "--package",
    "-i": "--info",
    "-cd": "--config-dir",
    "-cp": "--config-path",
    "-cn": "--config-name",
    "-r": "--run",
}
# The first of each is what the flag means by itself.
TOPICS = {
    "--cfg": ("job", "hydra", "all"),
    "--info": ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath"),
}


@dataclass
class Flags:
    """A command line, sorted into flags and overrides."""

    overrides: list[str] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    chosen: dict[str, str] = field(default_factory=dict)  # by long name


def read_flags(arguments: Sequence[str]) -> Flags:
    flags, words = Flags(), list(arguments)
    while words:
        word = words.pop(0)
        if not word.startswith("-"):
            flags.overrides.append(word)
            continue
        name, _, value = word.partition("=")
        name = SHORT.get(name, name)
        if name in TOPICS:
            value = value or (
                words.pop(0) if words and words[0] in TOPICS[name] else TOPICS[name][0]
            )
            if value not in TOPICS[name]:
                raise InputError(f"{word}: expected one of {', '.join(TOPICS[name])}.")
        elif name in ("--config-dir", "--config-path", "--config-name", "--package"):
            if not (value or words):
                raise InputError(f"{name} needs a value.")
            value = value or words.pop(0)
        elif name not in ("--multirun", "--resolve", "--run"):
            raise unknown_flag(word)
        if name in ("--config-dir", "--config-path"):
            flags.folders.append(value)
        flags.chosen[name] = value
    if "--config-path" in flags.chosen:  # as in Hydra, its config.yaml is the primary config
        flags.chosen.setdefault("--config-name", "config")
    if "--cfg" not in flags.chosen and (extra := {"--resolve", "--package"} & flags.chosen.keys()):
        raise InputError(f"{extra.pop()} goes with --cfg job.")
    return flags


def unknown_flag(word: str) -> InputError:
    return InputError(
        f"Unknown flag {brief(word)}. Settings are key=value, without dashes, and a file of "
        "settings is config=FILE."
    )

"""Fills in `${…}`.

An environment variable among the arguments of users' code may be a secret. So there the config
keeps `${oc.env:NAME}` itself, and the variable is read only when that code is called.
"""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qbeta_torch.errors import InputError

VARIABLE = re.compile(r"\$\{\s*oc\.env\s*:\s*['\"]?(\w*)")
# The start of a call such as ${oc.env:…} or ${oc.decode:…}, but for those that Hydra answers.
_CALL = re.compile(r"(?<!\\)\$\{(?=\s*(?!now:|hydra:)[\w.]+\s*:)")


def interpolated(settings: dict[str, Any], texts: Collection[str] = ()) -> dict[str, Any]:
    """A variable that holds a number gives a number, but for the dotted keys in `texts`."""
    if "${" not in str(settings):
        return settings
    whole = keeping_secrets(settings)
    with interpolation_errors():
        values = OmegaConf.to_container(OmegaConf.create(whole), resolve=True)
    return cast(dict[str, Any], _with_numbers(values, whole, texts))


def interpolations(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that hold one. A function's record stays whole."""
    return {
        key: interpolations(value) if isinstance(value, dict) and "_target_" not in value else value
        for key, value in settings.items()
        if "${" in str(value)
    }


def keeping_secrets(value: Any, for_code: bool = False) -> Any:
    """Escape the variables among the arguments of users' code."""
    if isinstance(value, dict):
        for_code |= "_target_" in value
        return {
            key: keeping_secrets(inner, key != "_target_" and (for_code or key == "kwargs"))
            for key, inner in value.items()
        }
    if isinstance(value, list):
        return [keeping_secrets(inner, for_code) for inner in value]
    return _CALL.sub(r"\\${", value) if for_code and VARIABLE.search(str(value)) else value


def with_secrets(value: Any) -> Any:
    """Read the variables that `keeping_secrets` left."""
    return each_text(value, lambda t: interpolated({"t": t})["t"] if VARIABLE.search(t) else t)


def escaped(value: Any) -> Any:
    """Keep text that is filled in already from being taken for an interpolation."""
    # Backslashes in front of one are escapes too.
    return each_text(value, lambda text: re.sub(r"(\\*)\$\{", r"\1\1\\${", text))


def each_text(value: Any, change: Callable[[str], Any]) -> Any:
    """Apply `change` to each string among nested dicts' and lists' values."""
    if isinstance(value, dict):
        return {key: each_text(inner, change) for key, inner in value.items()}
    if isinstance(value, list):
        return [each_text(inner, change) for inner in value]
    return change(value) if isinstance(value, str) else value


@contextmanager
def interpolation_errors() -> Iterator[None]:
    try:
        yield
    except OmegaConfBaseException as error:
        raise InputError(f"Cannot fill in ${{…}}: {' '.join(str(error).split())}") from None


def _with_numbers(value: Any, source: Any, texts: Collection[str], key: str = "") -> Any:
    """A variable is always text, as a Slurm array's seed would be."""
    if isinstance(source, dict):
        return {
            name: _with_numbers(value[name], source[name], texts, f"{key}.{name}".lstrip("."))
            for name in value
        }
    if isinstance(value, str) and VARIABLE.match(str(source)) and key not in texts:
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
        return {"true": True, "false": False}.get(value.lower(), value)
    return value

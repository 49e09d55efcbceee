"""Settings as nested dicts: from the command line, from Python and from YAML files."""

import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import PurePath
from typing import Any, cast

import numpy as np
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qbeta_torch.config.exact_values import TAGS, tagged
from qbeta_torch.errors import InputError, brief
from qbeta_torch.files import read_text

Settings = dict[str, Any]

# Taken as typed: Hydra's grammar has no room for "=", brackets or non-ASCII letters.
_OF_TRAINING = ("run_dir", "config", "init", "guide", "demos", "domain.board", "domain.layout")
PATH_KEYS = (*_OF_TRAINING, "checkpoint", "video", "runs", "out", "metric")
HEADER = "# The settings of this qbeta_torch run. To repeat it: qbeta train config=THIS_FILE\n"


def merged(base: Settings, changes: Settings, same_source: bool = False) -> Settings:
    result = dict(base)
    for key, value in changes.items():
        old = result.get(key)
        both_sections = isinstance(old, dict) and isinstance(value, dict)
        if both_sections and (same_source or not _replaces(result[key], value)):
            value = merged(result[key], value, same_source)
        result[key] = value
    return result


def _replaces(old: Settings, new: Settings) -> bool:
    """A schedule's keys, or one function's arguments, must not leak into what replaces them."""
    code = {"_target_", "_object_"}
    if TAGS & (old.keys() | new.keys()):
        return True
    if code & new.keys():
        return bool((code | {"start"}) & old.keys())
    return bool(code & old.keys()) and {"start", "end"} <= new.keys()


def flattened(settings: Settings, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict) and value:
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def value_at(settings: Any, key: str, otherwise: Any = None) -> Any:
    for name in key.split("."):
        if not isinstance(settings, dict) or name not in settings:
            return otherwise
        settings = settings[name]
    return settings


def as_typed(value: Any) -> str:
    """Return a value as a command line would give it."""
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False).replace('"', "")


def nested(items: Iterable[tuple[Any, Any]]) -> Settings:
    """Spread dotted keys into sections. `domain=x` is short for `domain.name=x`."""
    settings: Settings = {}
    for key, value in items:
        names_domain = key == "domain" and not isinstance(value, Mapping)
        *sections, last = ("domain.name" if names_domain else str(key)).split(".")
        entry = {last: value}
        for section in reversed(sections):
            entry = {section: entry}
        settings = merged(settings, plain(_with_exact_arguments(entry)), same_source=True)
    return settings


def _with_exact_arguments(entry: Settings) -> Settings:
    domain = entry.get("domain")
    if not isinstance(domain, Mapping):
        return entry
    exact = {key: _with_tags(domain[key]) for key in ("kwargs", "factory") if key in domain}
    for key in ("wrappers", "training_wrappers"):
        if isinstance(domain.get(key), list | tuple):
            exact[key] = [_with_tags(wrapper) for wrapper in domain[key]]
    return {"domain": {**domain, **exact}}


def _with_tags(arguments: Any) -> Any:
    return tagged(dict(arguments) if isinstance(arguments, dict) else arguments)


def plain(value: Any) -> Any:
    """Turn tuples, paths, NumPy values and OmegaConf containers into what YAML would give."""
    if isinstance(value, Mapping):
        return {key: plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple | ListConfig):
        return [plain(inner) for inner in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, PurePath) else value


def parse_override(argument: str) -> Override:
    if "=" not in argument:
        raise InputError(f"Cannot read {brief(argument)}. Expected key=value.")
    try:
        override = OverridesParser.create().parse_overrides([argument])[0]
    except HydraException:
        raise InputError(
            f"Cannot read {brief(argument)}. Expected key=value, with a list as [1,2] and "
            "unusual text in inner quotes, as in \"key='a=b'\"."
        ) from None
    if override.is_delete():
        raise InputError(f"{brief(argument)}: keys cannot be removed. Give a value, or null.")
    return override


def with_quoted_runs(argument: str) -> str:
    """Let the path in options=[{run:PATH}] do without quotes too."""
    path = r"(?<=[{,])\s*run:\s*([^\s'\"${}][^'\",{}]*)(?=[,}])"
    return (
        re.sub(path, r"run:'\1'", argument)
        if argument.lstrip("+").startswith("options=")
        else argument
    )


def from_arguments(arguments: Iterable[str]) -> Settings:
    return nested(_key_and_value(argument) for argument in arguments)


def is_path(key: str, text: str) -> bool:
    """Whether a word of the command line gives a path. A guide may also be code."""
    return key in PATH_KEYS and text not in ("", "null") and not re.match(r"{.*_target_", text)


def _key_and_value(argument: str) -> tuple[str, Any]:
    key, _, text = argument.lstrip("+").partition("=")
    if is_path(key, text):
        quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        return key, text[1:-1] if quoted else text
    override = parse_override(with_quoted_runs(argument))
    if override.is_sweep_override():
        raise InputError(
            f"{argument} gives several values. Write a decimal point, not a decimal comma; a "
            "list as [1,2]; and add -m to train a sweep."
        )
    return override.key_or_group, override.value()


def from_file(path: str) -> Settings:
    settings = from_yaml(read_text(path, "a YAML file of settings"), path)
    if not settings:
        raise InputError(f"{path} holds no settings. Expected lines such as 'beta: 0.5'.")
    return settings


def is_of_a_run(path: str) -> bool:
    return HEADER.strip() in read_text(path, "a YAML file of settings")


def from_yaml(text: str, path: str, as_settings: bool = True) -> Settings:
    """With `as_settings`, keys may be dotted and in any letter case, but for Hydra's own."""
    lines = [_without_tabs(line) for line in text.split("\n")]
    for number, line in enumerate(lines, 1):
        if "\ufffd" in line.partition("#")[0]:
            raise InputError(f"{path}, line {number}: not UTF-8 or UTF-16. Save it as UTF-8.")
    try:
        loaded = OmegaConf.load(io.StringIO("\n".join(lines)))
    except yaml.MarkedYAMLError as error:
        line_number = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line_number}: {error.problem}.") from None
    except (yaml.YAMLError, OmegaConfBaseException, OSError, RecursionError) as error:
        raise InputError(f"{path} is not a YAML file of settings: {error}") from None
    # OmegaConf reads a file of bare text as one key without a value.
    if not isinstance(loaded, DictConfig) or (loaded and ":" not in text):
        raise InputError(f"{path} holds no settings. Expected lines such as 'beta: 0.5'.")
    content = cast(Settings, OmegaConf.to_container(loaded, resolve=False))
    if not as_settings:
        return content
    hydras = {key: content.pop(key) for key in ("defaults", "hydra") if key in content}
    return nested(_lower_keys(content).items()) | hydras


def _without_tabs(line: str) -> str:
    """YAML forbids tabs as spacing, and editors insert them. So do web pages, no-break spaces."""
    return line.replace("\t", "    ").replace("\xa0", " ")


def _lower_keys(value: Any) -> Any:
    """Keys may be in any letter case, but for those that go to the user's own code."""
    if not isinstance(value, dict) or "_target_" in value:
        return value
    lowered = {}
    for key, inner in value.items():
        section, kwargs, name = str(key).partition("kwargs.")
        key = section.lower() + kwargs + name
        if key in lowered:
            raise InputError(f"The key {key} is given twice, in different letter cases.")
        lowered[key] = inner if "kwargs" in key.split(".") else _lower_keys(inner)
    return lowered

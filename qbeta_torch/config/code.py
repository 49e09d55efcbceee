"""Users' own code in a config: how it is recorded, when it is trusted, and how it is imported.

A config holds plain data only. Code is `{_target_: module.name, …}` where it can be imported
again, and `{_object_: name}` where it cannot. Objects given in Python travel beside the config.
"""

import json
import os
import sys
from collections.abc import Callable, Collection
from functools import partial
from typing import Any
from urllib.parse import quote

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from qbeta_torch.config.exact_values import KNOWN_CLASSES, allow_local_imports, untagged
from qbeta_torch.config.interpolation import VARIABLE, each_text, with_secrets
from qbeta_torch.config.schema import Config
from qbeta_torch.config.settings import Settings, merged, nested, value_at
from qbeta_torch.errors import InputError, brief
from qbeta_torch.options.option import Option

# By the names of the Python arguments, which are those of KEYS.
Objects = dict[str, Any]

KEYS = {
    "env": "domain.factory",
    "options": "options",
    "network": "network.body",
    "beta": "beta",
    "zeta": "zeta",
    "trace": "learner.trace",
    "behaviour": "behaviour",
    "discover": "discover",
    "guide": "guide",
    "demos": "demos",
}
# These are only ever named in a config, and have no argument of their own.
ALL_CODE = KEYS | {name: f"domain.{name}" for name in ("wrappers", "training_wrappers", "kwargs")}
# An agent loads without these.
TRAINING_ONLY = ("training_wrappers", "trace", "behaviour", "discover", "guide", "demos")


def split_objects(arguments: dict[str, Any]) -> tuple[Settings, Objects]:
    """Separate the Python objects from the arguments, leaving a record of each in its place."""
    rest = dict(arguments)
    records: Settings = {}
    objects: Objects = {}
    for name, key in KEYS.items():
        value = rest.get(name)
        if value is None and name in ("env", "options", "network", "trace"):
            rest.pop(name, None)
        elif name in ("options", "discover"):
            entries = list(value) if isinstance(value, list | tuple) else [value]
            is_data = all(isinstance(entry, str | dict | None) for entry in entries)
            if any(map(callable, entries)) or (name == "options" and not is_data):
                record = _option_record if name == "options" else _function_record
                objects[name] = entries
                records[key] = [e if isinstance(e, str | dict) else record(e) for e in entries]
        elif name == "demos" and not isinstance(value, str | os.PathLike | dict | None):
            objects[name], records[key] = value, {"_object_": type(value).__name__}
        elif name == "guide" and hasattr(value, "predict"):
            objects[name], records[key] = value, _function_record(value)
        elif name == "network" and hasattr(value, "state_dict"):
            raise InputError(
                "network=… was given a module. Expected a function from the shape of one input "
                "to a new module, such as network=lambda shape: torch.nn.Linear(shape[0], 64)."
            )
        elif callable(value):
            objects[name], records[key] = value, _function_record(value)
        elif isinstance(value, dict) and name == "trace":
            records[key] = rest.pop(name)
        elif name == "behaviour" and hasattr(value, "choose"):
            raise InputError("behaviour=… was given an instance. Expected the class itself.")
        elif name == "env":
            raise InputError(
                f"env={brief(value)} is not accepted. Expected a function that makes a new "
                "environment, such as env=lambda: gymnasium.make('CartPole-v1'). An id alone "
                "goes in domain={'name': 'gym', 'id': …}."
            )
    settings = nested((name, value) for name, value in rest.items() if name not in objects)
    return merged(settings, nested(records.items())), objects


def _function_record(function: Any) -> Settings:
    path, name = _import_path(function), getattr(function, "__name__", "function")
    return {"_target_": path} if path else {"_object_": name}


def _option_record(option: Any) -> Any:
    if not isinstance(option, Option):
        raise InputError(f"options: {brief(option)} is not an instance of qbeta_torch.Option.")
    if hasattr(option, "_record"):  # a discovered option, whose weights the run will keep
        return option._record
    args, kwargs = option._arguments
    path = _import_path(type(option))
    try:
        record = json.loads(json.dumps({"_target_": path, "_args_": args, **kwargs}))
        # An option that was changed after it was made, or made at random, is not rebuilt alike.
        if path and "${" not in str(record) and _state(build(record, "options")) == _state(option):
            return {key: value for key, value in record.items() if key != "_args_" or value}
    except (TypeError, ValueError, RuntimeError):
        pass
    # The name is only a label, and must not read as an interpolation.
    return {"_object_": str(option.name or type(option).__name__).replace("${", "{")}


def _state(option: Option) -> dict[str, Any]:
    return {name: value for name, value in vars(option).items() if name != "_arguments"}


def _import_path(thing: Any) -> str | None:
    module, name = getattr(thing, "__module__", ""), getattr(thing, "__qualname__", "")
    found = module != "__main__" and getattr(sys.modules.get(module), name, None) is thing
    return f"{module}.{name}" if found else None


def stored_code(config: Config) -> dict[str, Any]:
    """Return the setting behind each Python argument."""
    settings = config.model_dump()
    return {name: value_at(settings, key) for name, key in ALL_CODE.items()}


def require_trust(
    config: Config, objects: Objects, trusted: Collection[str], source: str, to_train: bool = True
) -> None:
    """Refuse a stored config that names code or reads the environment's variables, unless each
    such argument is given or trusted.
    """
    domain, stored = config.domain, stored_code(config)
    # Gymnasium imports the module before a colon, and its GymV… ids import what kwargs name.
    if domain.id and (":" in domain.id or "GymV" in domain.id):
        stored["env"] = {"_target_": domain.id}
    unneeded = {*objects, *(() if to_train else TRAINING_ONLY)}
    needed = {name: value for name, value in stored.items() if name not in unneeded}
    for name, value in needed.items():
        if made := [each["_object_"] for each in _records("_object_", value)]:
            raise InputError(
                f"{source} was trained with Python objects that a file cannot hold: {brief(made)}. "
                f"Pass them again in Python, as {name}=…."
            )
    unsafe = {name: value for name, value in needed.items() if name not in trusted}
    wishes = [f"import {brief(p, 1000)} for {n}" for n, v in unsafe.items() if (p := _imports(v))]
    if variables := _variables(unsafe):
        wishes.append(f"read the environment variables {brief(variables, 1000)}")
    if wishes:
        raise InputError(
            f"{source} needs more than this package. It would {'; '.join(wishes)}.\n"
            "If you trust it, add trust=true (trust=True in Python), or pass the objects in Python."
        )


def secrets_of(config: Config) -> list[str]:
    """Return the values of the environment variables that users' code is given."""
    return [os.environ[name] for name in _variables(stored_code(config)) if name in os.environ]


def _variables(stored: dict[str, Any]) -> list[str]:
    names: list[str] = []
    arguments = [stored.get("kwargs"), _records("_target_", stored)]
    each_text(arguments, lambda text: names.extend(VARIABLE.findall(text)))
    return list(dict.fromkeys(names))


def _imports(value: Any) -> list[Any]:
    tags = [each["_class_"] for each in _records("_class_", value)]
    classes = [tag[0] for tag in tags if isinstance(tag, list) and tag]
    targets = [each["_target_"] for each in _records("_target_", value)]
    return targets + [name for name in classes if str(name) not in KNOWN_CLASSES]


def _records(key: str, value: Any) -> list[Settings]:
    """Return the dicts in `value`, at any depth, that have this key."""
    if isinstance(value, dict):
        return [value] * (key in value) + _records(key, list(value.values()))
    if isinstance(value, list):
        return [found for inner in value for found in _records(key, inner)]
    return []


def build(record: Settings, key: str) -> Any:
    """Call the record's `_target_` with its other entries."""
    if "_target_" not in record:
        raise InputError(f"{key} stands for a Python object, {brief(record)}. Pass it in Python.")
    allow_local_imports()
    try:
        return instantiate(each_text(with_secrets(record), _verbatim), _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        reason = " ".join(str(cause.__cause__ or cause).split())
        raise InputError(f"{key}: cannot build {brief(record['_target_'])}: {reason}") from error


def _verbatim(text: str) -> Any:
    """`instantiate` takes some text for an interpolation or a missing value, even if escaped."""
    is_special = "${" in text or text == "???"
    return {"_target_": "urllib.parse.unquote", "string": quote(text)} if is_special else text


def function(record: Settings | None, objects: Objects, name: str) -> Callable[..., Any] | None:
    """The function that was passed in, or else the one that the record names."""
    if name in objects:
        return partial(objects[name])
    return partial(build(record | {"_partial_": True}, KEYS[name])) if record else None


def call(record: Settings, key: str, /, *arguments: Any, **keywords: Any) -> Any:
    """Call the record's `_target_`. Whatever it nests is built anew, so no two calls share it."""
    if "render_mode" in keywords and "_target_" in str(record.get("env")):  # a wrapper's record
        record = _rendering(record, keywords.pop("render_mode"))
    made = build(record | {"_partial_": True}, key)
    return made.func(*untagged([*made.args]), *arguments, **untagged(made.keywords) | keywords)


def _rendering(record: Settings, mode: str) -> Settings:
    inner = record.get("env")
    return record | (
        {"env": _rendering(inner, mode)} if isinstance(inner, dict) else {"render_mode": mode}
    )

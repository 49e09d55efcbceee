"""Arguments that YAML has no form for, tagged so that they reach users' code as they were given."""

import os
import pkgutil
import sys
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum, EnumType
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from omegaconf import ListConfig

from qbeta_torch.config.interpolation import with_secrets
from qbeta_torch.errors import InputError, brief

TAGS = {"_tuple_", "_items_", "_array_", "_path_", "_class_"}
# The enums and named tuples that were given here, by name. Not all of them can be imported.
KNOWN_CLASSES: dict[str, type] = {}


def tagged(value: Any) -> Any:
    if _is_recordable(type(value)):
        name = f"{type(value).__module__}:{type(value).__qualname__}"
        KNOWN_CLASSES[name] = type(value)
        return {"_class_": [name, tagged([value.value] if isinstance(value, Enum) else [*value])]}
    if isinstance(value, Mapping):
        if all(type(key) is str for key in value):
            return {key: tagged(inner) for key, inner in value.items()}
        return {"_items_": [[tagged(key), tagged(inner)] for key, inner in value.items()]}
    if isinstance(value, list | tuple | ListConfig):
        items = [tagged(inner) for inner in value]
        return {"_tuple_": items} if isinstance(value, tuple) else items
    if isinstance(value, np.ndarray):
        shape = [] if value.size else [list(value.shape)]  # which an empty list does not show
        return {"_array_": [value.tolist(), str(value.dtype), *shape]}
    if isinstance(value, PurePath):
        return {"_path_": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def untagged(value: Any) -> Any:
    """Return the arguments to call users' code with."""
    match value:
        case {"_class_": [str(name), list(arguments)]}:
            return _class(name)(*untagged(arguments))
        case {"_tuple_": list(items)}:
            return tuple(untagged(items))
        case {"_items_": list(items)}:
            return dict(untagged(items))
        case {"_array_": [items, str(dtype), *shape]}:
            return np.empty((0,), dtype).reshape(*shape) if shape else np.array(items, dtype)
        case {"_path_": str(path)}:
            return Path(path)
        case dict():
            return {key: untagged(inner) for key, inner in value.items()}
        case list():
            return [untagged(inner) for inner in value]
    return with_secrets(value)


def allow_local_imports() -> None:
    """Let an installed command find the user's modules, as `python train.py` would."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def _is_recordable(kind: Any) -> bool:
    is_named_tuple = isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields")
    return is_named_tuple or isinstance(kind, EnumType)


def _class(name: str) -> Any:
    found: Any = KNOWN_CLASSES.get(name)
    allow_local_imports()
    with suppress(ImportError, AttributeError, ValueError):
        found = found or pkgutil.resolve_name(name)
    if not _is_recordable(found):
        raise InputError(
            f"An argument of the environment is a {brief(name)}, and no such enum or named tuple "
            "can be imported. Pass it again in Python, as domain={'kwargs': …}."
        )
    return found

"""Arguments that YAML has no form for, tagged so that they reach users' code as they were given."""

import math
import os
import pkgutil
import sys
from collections import Counter, OrderedDict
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
# Each is rebuilt from one argument. NumPy's other scalars lose nothing as Python's own.
PLAIN_CLASSES: tuple[type, ...] = (float, set, frozenset, OrderedDict, Counter)
PLAIN_CLASSES += (np.float16, np.float32, np.int8, np.int16, np.int32, np.uint8, np.uint16)
# Those, and the enums and named tuples that were given here. Not all of them can be imported.
KNOWN_CLASSES = {f"{kind.__module__}:{kind.__qualname__}": kind for kind in PLAIN_CLASSES}


def tagged(value: Any) -> Any:
    if (arguments := _arguments(value)) is not None:
        name = f"{type(value).__module__}:{type(value).__qualname__}"
        KNOWN_CLASSES[name] = type(value)
        return {"_class_": [name, tagged(arguments)]}
    if isinstance(value, Mapping):
        if all(type(key) is str for key in value):
            return {key: tagged(inner) for key, inner in value.items()}
        return {"_items_": [[tagged(key), tagged(inner)] for key, inner in value.items()]}
    if isinstance(value, list | tuple | ListConfig):
        items = [tagged(inner) for inner in value]
        return {"_tuple_": items} if isinstance(value, tuple) else items
    if isinstance(value, np.ndarray):
        if value.dtype.names or np.ma.isMaskedArray(value):
            raise InputError(f"A config cannot hold {brief(value)}. Pass env=lambda: … instead.")
        shape = [] if value.size else [list(value.shape)]  # which an empty list does not show
        return {"_array_": [tagged(value.tolist()), str(value.dtype), *shape]}
    if isinstance(value, PurePath):
        return {"_path_": str(value)}
    return tagged(float(value)) if isinstance(value, np.float64) else value  # it may be infinite


def _arguments(value: Any) -> list[Any] | None:
    """Return what the value's class makes it from, unless it has a simpler form."""
    if _is_recordable(type(value)):
        return [value.value] if isinstance(value, Enum) else [*value]
    if type(value) not in PLAIN_CLASSES or (type(value) is float and math.isfinite(value)):
        return None
    if isinstance(value, set | frozenset):
        return [sorted(value, key=repr)]
    return [dict(value) if isinstance(value, dict) else str(value)]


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
            return (
                np.empty((0,), dtype).reshape(*shape) if shape else np.array(untagged(items), dtype)
            )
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
    if name in KNOWN_CLASSES:
        return KNOWN_CLASSES[name]
    found = None
    allow_local_imports()
    with suppress(ImportError, AttributeError, ValueError):
        found = pkgutil.resolve_name(name)
    if not _is_recordable(found):
        raise InputError(
            f"An argument of the environment is a {brief(name)}, and no such enum or named tuple "
            "can be imported. Pass it again in Python, as domain={'kwargs': …}."
        )
    return found

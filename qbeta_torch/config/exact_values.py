"""Arguments that YAML has no form for, tagged so that they reach users' code as they were given."""

from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from omegaconf import ListConfig

TAGS = {"_tuple_", "_items_", "_array_", "_path_"}


def tagged(value: Any) -> Any:
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return {key: tagged(inner) for key, inner in value.items()}
        return {"_items_": [[tagged(key), tagged(inner)] for key, inner in value.items()]}
    if isinstance(value, list | tuple | ListConfig):
        items = [tagged(inner) for inner in value]
        return {"_tuple_": items} if isinstance(value, tuple) else items
    if isinstance(value, np.ndarray):
        return {"_array_": [value.tolist(), str(value.dtype)]}
    if isinstance(value, PurePath):
        return {"_path_": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def untagged(value: Any) -> Any:
    match value:
        case {"_tuple_": list(items)}:
            return tuple(untagged(items))
        case {"_items_": list(items)}:
            return dict(untagged(items))
        case {"_array_": [items, str(dtype)]}:
            return np.array(items, dtype)
        case {"_path_": str(path)}:
            return Path(path)
        case dict():
            return {key: untagged(inner) for key, inner in value.items()}
        case list():
            return [untagged(inner) for inner in value]
    return value

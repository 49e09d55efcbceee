"""A digest of a user's code and files, which a run's settings know only by name."""

import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch

MAX_DEPTH, MAX_ITEMS = 8, 1000
INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
PLAIN = (str, bytes, int, float, complex, range, PurePath, Enum, np.generic, type(None))


def digest(things: list[Any]) -> str:
    """It differs where code differs, or the values that the code has captured."""
    hashed = hashlib.sha256()
    for word in _words(things, {}, MAX_DEPTH):
        hashed.update(word.encode(errors="backslashreplace") + b"\0")
    return hashed.hexdigest()[:8]


def veiled(secret: str) -> bytes:
    """Two bytes tell tasks apart, and are too few and too slow to find a secret by guessing."""
    return hashlib.scrypt(os.fsencode(secret), salt=b"qbeta_torch", n=2**14, r=8, p=1, dklen=2)


def is_users(code: Any) -> bool:
    """Whether a class or function is from neither an installed package nor this one."""
    module = str(code.__module__)
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_ours = module.partition(".")[0] == __name__.partition(".")[0]
    return not (is_ours or module in sys.builtin_module_names or file.startswith(INSTALLED))


def _words(value: Any, seen: dict[int, Any], depth: int) -> Iterator[str]:
    """`seen` keeps what has been described alive, so that no identity is used twice."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    else:
        yield value.__name__ if isinstance(value, type | FunctionType) else type(value).__name__
        if depth and id(value) not in seen:
            seen[id(value)] = value
            for name, inner in list(_parts(value).items())[:MAX_ITEMS]:
                if "seed" not in name.lower():  # runs that differ in that alone belong together
                    yield name
                    yield from _words(inner, seen, depth - 1)


def _parts(value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        return {str(key): inner for key, inner in value.items()}
    if isinstance(value, set | frozenset):
        return dict.fromkeys(sorted(map(repr, value)))
    if isinstance(value, list | tuple):
        return {str(index): inner for index, inner in enumerate(value[:MAX_ITEMS])}
    if isinstance(value, partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}
    if isinstance(value, MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, CodeType):
        return {"code": value.co_code, "names": value.co_names, "constants": value.co_consts}
    if isinstance(value, FunctionType):
        return _function_parts(value) if is_users(value) else {}
    if isinstance(value, type):
        own = [vars(each) for each in reversed(value.__mro__) if is_users(each)]
        members = {name: inner for each in own for name, inner in each.items()}
        return {k: v for k, v in members.items() if callable(v) or not k.startswith("__")}
    if is_users(type(value)) or isinstance(value, torch.nn.Module):
        return {"class": type(value), **getattr(value, "__dict__", {})}
    if hasattr(value, "to_numpy"):  # a table of data
        return {"data": value.to_numpy()}
    return {"text": repr(value)} if hasattr(value, "contains") else {}  # a space


def _function_parts(function: FunctionType) -> dict[str, Any]:
    code, defaults = function.__code__, function.__defaults__ or ()
    arguments = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
    parts = {"code": code, **dict(zip(arguments, defaults, strict=True))}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            parts[name] = cell.cell_contents
    known = function.__globals__
    used = {name: known[name] for name in code.co_names if name in known}
    return parts | (function.__kwdefaults__ or {}) | used

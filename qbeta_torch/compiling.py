"""Numba's compiler, with a cache on disk wherever one can be written."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from qbeta_torch.fingerprint import fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])

STEERING = ("reference/steering.py", "options/landmarks.py")
CONSTANTS = ("choices", "codes", "marks", "memory", "reading")
# For each folder with kernels, every file with code or constants that they compile in.
SOURCES = {
    "fast": ("fast/*.py", *(f"agent/{name}.py" for name in CONSTANTS), *STEERING),
    "learning": ("learning/recursion.py",),
    "replay": ("replay/buffer.py",),
    "pinball": ("domains/pinball/*.py",),
    "reference": ("reference/*.py", "domains/pinball/*.py", *STEERING),
}


class _Cache(FunctionCache):
    """Numba watches only a kernel's own file, though it compiles in what other files define."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        folder = Path(function.__code__.co_filename).parent.name
        self._cache_file._source_stamp = fingerprint(*SOURCES[folder])


def jit(**options: Any) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        compiled: Any = numba.njit(**options)(function)
        with suppress(RuntimeError):  # a read-only install with no home folder compiles every time
            compiled._cache = _Cache(function)
        return cast(Function, compiled)

    return decorate

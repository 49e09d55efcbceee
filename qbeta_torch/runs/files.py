"""Writing a file so that it is never seen half written."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from qbeta_torch.errors import RunError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """`path` keeps its old content until the new one is whole and on disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        reason = getattr(cause, "strerror", None) or cause
        raise RunError(f"Cannot write {path}: {reason}. Any earlier version is kept.") from error
    finally:
        if partial.is_file():
            partial.unlink()

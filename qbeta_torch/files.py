"""Reading users' text files, and writing files so that they are never seen half written."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from qbeta_torch.errors import InputError, RunError

MAX_BYTES = 4_000_000


def read_text(path: str | Path, expected: str) -> str:
    """Read a file with "\\n" line ends. `expected` tells the user what the path should name.

    Bytes that do not decode become U+FFFD. They are harmless in a comment, and each reader
    refuses them anywhere else.
    """
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Expected {expected}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES:,} bytes. Expected {expected}.")
    text = io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), "replace").read()
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Expected {expected}.")
    return text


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
        _sync_folder(path.parent)
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        reason = getattr(cause, "strerror", None) or cause
        raise RunError(f"Cannot write {path}: {reason}. Any earlier version is kept.") from error
    finally:
        if partial.is_file():
            partial.unlink()


def remove_partial_files(folder: Path) -> None:
    """Clear away what a killed process was writing. The caller must hold the folder's lock."""
    for path in folder.glob(".*.partial"):
        path.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Until its folder is on disk, a rename can be lost. Not every system can open a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

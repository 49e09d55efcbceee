"""Files of tensors and plain data. Loading one runs no code of its choice."""

import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qbeta_torch.errors import InputError, brief
from qbeta_torch.files import replacing

FORMAT = "qbeta_torch checkpoint"
VERSION = 4  # storage/checkpoint.py describes each
_ARRAY = "numpy array"  # marks a tensor that stands for one


def write_archive(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as file:
        torch.save(_packed(content), file)


def open_checkpoint(location: str | Path) -> tuple[Path, dict[str, Any]]:
    """Return the path and content of a checkpoint file, or of a run folder's last.pt."""
    path = Path(location).expanduser()
    if path.is_dir():
        path = path / "last.pt" if path.name == "checkpoints" else path / "checkpoints/last.pt"
    content = read_archive(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is a torch file, but not a qbeta_torch checkpoint.")
    if content.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has checkpoint format {brief(content.get('version'))}, and this release "
            f"reads up to format {VERSION}. Upgrade qbeta-torch."
        )
    return path, content


def read_archive(path: Path) -> Any:
    try:
        # torch.load does not check the archive's checksums, so a flipped bit would go unseen.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise InputError(f"{path} is damaged: a checksum does not match.")
            if not any(name.endswith("/data.pkl") for name in archive.namelist()):
                raise zipfile.BadZipFile
        return _unpacked(torch.load(path, map_location="cpu", weights_only=True))
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Expected a checkpoint, or a run's folder."
        ) from None
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} is not a qbeta_torch checkpoint: it holds pickled objects, which are never "
            "loaded."
        ) from None
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, UnicodeDecodeError):
        raise InputError(f"{path} is cut short, damaged, or not a checkpoint.") from None


def _packed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _packed(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_packed(inner) for inner in value]
    if isinstance(value, np.ndarray):
        return {_ARRAY: torch.from_numpy(np.require(value, requirements=["C", "W"]))}
    if isinstance(value, np.generic):  # a user's counter, say, which torch would not load
        return value.item()
    return value.cpu() if isinstance(value, torch.Tensor) else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict):
        if isinstance(value.get(_ARRAY), torch.Tensor):
            return value[_ARRAY].numpy()
        return {key: _unpacked(inner) for key, inner in value.items()}
    return [_unpacked(inner) for inner in value] if isinstance(value, list) else value

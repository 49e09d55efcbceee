"""The replay file: the buffer, and all else that only resuming needs and that grows with a run.

It is named by its step, so that a new one never replaces the one that last.pt still refers to.
"""

import hashlib
from pathlib import Path
from typing import Any

from torch import nn

from qbeta_torch.archives import read_archive, write_archive
from qbeta_torch.errors import InputError

# What last.pt holds of its replay: the "file" name, and an "owner" that the file must repeat.
Reference = dict[str, str]


def save_replay(folder: Path, steps: int, network: nn.Module, state: dict[str, Any]) -> Reference:
    digest = hashlib.sha256()  # two runs at the same step differ in their weights
    for parameter in network.parameters():
        digest.update(parameter.detach().float().cpu().numpy().tobytes())
    reference = {"file": f"replay-{steps}.pt", "owner": digest.hexdigest()[:16]}
    write_archive(folder / reference["file"], {"owner": reference["owner"], "state": state})
    return reference


def read_replay(last: Path, reference: Reference | None) -> dict[str, Any]:
    advice = "The agent still loads and evaluates, and config=config.yaml trains it afresh."
    if reference is None:
        raise InputError(
            f"Cannot go on from {last}: keep_replay=false deleted its replay file. {advice}"
        )
    path = last.with_name(Path(reference["file"]).name)
    if not path.exists():
        raise InputError(f"Cannot go on from {last}: its replay file {path} is missing. {advice}")
    content = read_archive(path)
    if not isinstance(content, dict) or content.get("owner") != reference["owner"]:
        raise InputError(f"Cannot go on from {last}: {path} is another run's replay. {advice}")
    return dict(content["state"])


def remove_replays(folder: Path, but: Reference | None) -> None:
    for path in folder.glob("replay-*.pt"):
        if but is None or path.name != but["file"]:
            path.unlink(missing_ok=True)

"""The replay file: the buffer, and all else that only resuming needs and that grows with a run.

It is named by its step, so that a new one never replaces the one that last.pt still refers to.
Where the disk cannot hold it, a brief one is written, and the latest whole one supplies the rest.
"""

import hashlib
import logging
import shutil
from pathlib import Path
from typing import Any

from torch import nn

from qbeta_torch.archives import read_archive, write_archive
from qbeta_torch.errors import InputError, RunError

log = logging.getLogger(__name__)

LARGE = ("buffer", "successes", "visits", "hindsight")  # of the collector's parts

# What last.pt holds of its replay: the "file" name, and an "owner" that the file must repeat. A
# brief one also has the reference of the latest "whole" one, or None.
Reference = dict[str, Any]


def save_replay(
    folder: Path, steps: int, network: nn.Module, state: dict[str, Any], earlier: Reference | None
) -> Reference:
    digest = hashlib.sha256()  # two runs at the same step differ in their weights
    for parameter in network.parameters():
        digest.update(parameter.detach().float().cpu().numpy().tobytes())
    reference: Reference = {"file": f"replay-{steps}.pt", "owner": digest.hexdigest()[:16]}
    try:
        if _size(state) > shutil.disk_usage(folder).free:  # filling it would fail other writers
            raise RunError(f"The disk of {folder} is too full for {reference['file']}.")
        write_archive(folder / reference["file"], {"owner": reference["owner"], "state": state})
    except RunError as error:
        whole = earlier and earlier.get("whole", earlier)
        reference |= {"file": f"replay-{steps}-brief.pt", "whole": whole}
        small = {name: part for name, part in state["collector"].items() if name not in LARGE}
        state = state | {"collector": small | {"env": {}}}  # the episodes are not in that buffer
        write_archive(folder / reference["file"], {"owner": reference["owner"], "state": state})
        log.warning("%s The run is saved without the latest steps of its replay buffer.", error)
    return reference


def _size(value: Any) -> int:
    return (
        sum(map(_size, value.values())) if isinstance(value, dict) else getattr(value, "nbytes", 0)
    )


def read_replay(last: Path, reference: Reference | None) -> dict[str, Any]:
    advice = "The agent still loads and evaluates, and config=config.yaml trains it afresh."
    if reference is None:
        raise InputError(
            f"Cannot go on from {last}: keep_replay=false deleted its replay file, or the disk "
            f"was full. {advice}"
        )
    path = last.with_name(Path(reference["file"]).name)
    if not path.exists():
        raise InputError(f"Cannot go on from {last}: its replay file {path} is missing. {advice}")
    content = read_archive(path)
    if not isinstance(content, dict) or content.get("owner") != reference["owner"]:
        raise InputError(f"Cannot go on from {last}: {path} is another run's replay. {advice}")
    state = dict(content["state"])
    if reference.get("whole"):
        whole = read_replay(last, reference["whole"])["collector"]
        state["collector"] |= {name: whole[name] for name in LARGE if name in whole}
    return state


def remove_replays(folder: Path, but: Reference | None) -> None:
    kept = [each["file"] for each in (but, but and but.get("whole")) if each]
    for path in folder.glob("replay-*.pt"):
        if path.name not in kept:
            path.unlink(missing_ok=True)

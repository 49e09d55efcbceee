"""Checkpoint files. They hold tensors and plain data, and loading one runs no code of its choice.

Format 1 is a dict:
    format, version
    config      every setting, as plain data
    assets      the board or layout, and the landmarks
    signature   the spaces and option names that the weights were trained for
    network     the online network's state
    steps       environment steps taken
    progress    the share of the run done, which places the schedules
    training    in last.pt only: all else that resuming needs
"""

import pickle
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qbeta_torch.config.code import Objects, require_trust
from qbeta_torch.config.schema import Config, validated
from qbeta_torch.errors import InputError, brief
from qbeta_torch.learning.agent import Agent
from qbeta_torch.runs.assembly import build_agent
from qbeta_torch.runs.files import replacing
from qbeta_torch.runs.problem import Assets, Problem, build_problem

FORMAT = "qbeta_torch checkpoint"
VERSION = 1
_ARRAY = "numpy array"  # marks a tensor that stands for one


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    config: Config
    content: dict[str, Any]

    def restore(
        self, objects: Objects, trusted: Collection[str], device: str, config: Config | None = None
    ) -> tuple[Problem, Agent]:
        """`config` is the stored one with the changes that resuming allows."""
        config = config or self.config
        require_trust(config, objects, trusted, str(self.path))
        with torch.random.fork_rng(devices=[]):
            problem = build_problem(config, objects, self.content["assets"])
            agent = build_agent(config, problem, objects, device)
        for name, now in _signature(agent).items():
            if (then := self.content["signature"].get(name)) != now:
                raise InputError(
                    f"{self.path} was trained with the {name} {brief(then)}, not {brief(now)}."
                )
        with self.reading("the network"):
            agent._policy.network.load_state_dict(self.content["network"])
        agent._progress = self.content["progress"]
        return problem, agent

    @contextmanager
    def reading(self, part: str) -> Iterator[None]:
        try:
            yield
        except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
            reason = " ".join(str(error).split())[:300]
            raise InputError(f"What {self.path} holds does not fit {part}: {reason}") from error


def save_checkpoint(
    path: Path,
    config: Config,
    assets: Assets,
    agent: Agent,
    steps: int,
    training: dict[str, Any] | None = None,
) -> None:
    content = {
        "format": FORMAT,
        "version": VERSION,
        "config": config.model_dump() | {"run_dir": None, "resume": False, "trust": False},
        "assets": assets,
        "signature": _signature(agent),
        "network": agent._policy.network.state_dict(),
        "steps": steps,
        "progress": agent._progress,
        "training": training,
    }
    with replacing(path) as file:
        torch.save(_packed(content), file)


def read_checkpoint(location: str | Path) -> Checkpoint:
    """`location` is a file, or a run's folder for its last.pt."""
    path = Path(location).expanduser()
    if path.is_dir():
        path = path / "last.pt" if path.name == "checkpoints" else path / "checkpoints/last.pt"
    content = _load(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is a torch file, but not a qbeta_torch checkpoint.")
    if content.get("version") != VERSION:
        raise InputError(
            f"{path} has checkpoint format {brief(content.get('version'))}, and this release "
            f"reads up to format {VERSION}. Upgrade qbeta-torch."
        )
    kinds = {"config": dict, "assets": dict, "signature": dict, "network": dict, "progress": float}
    if broken := [key for key, kind in kinds.items() if not isinstance(content.get(key), kind)]:
        raise InputError(f"{path} is damaged: it has no usable {broken[0]}.")
    try:
        config = validated(Config, content["config"] | {"resume": False, "trust": False})
    except InputError as error:
        raise InputError(f"{path} holds settings that cannot be used:\n{error}") from None
    return Checkpoint(path, config, _unpacked(content))


def _load(path: Path) -> Any:
    try:
        # torch.load does not check the archive's checksums, so a flipped bit would go unseen.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise InputError(f"{path} is damaged: a checksum does not match.")
            if not any(name.endswith("/data.pkl") for name in archive.namelist()):
                raise zipfile.BadZipFile
        return torch.load(path, map_location="cpu", weights_only=True)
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


def _signature(agent: Agent) -> dict[str, Any]:
    policy = agent._policy
    parts = policy.describe.layout.parts
    return {
        "observations": [[part.kind, list(part.shape), list(part.sizes)] for part in parts],
        "actions": policy.actions.count or list(policy.actions.space.shape or ()),
        "options": agent.option_names,
    }


def _packed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _packed(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_packed(inner) for inner in value]
    if isinstance(value, np.ndarray):
        return {_ARRAY: torch.from_numpy(np.require(value, requirements=["C", "W"]))}
    return value.cpu() if isinstance(value, torch.Tensor) else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict):
        if isinstance(value.get(_ARRAY), torch.Tensor):
            return value[_ARRAY].numpy()
        return {key: _unpacked(inner) for key, inner in value.items()}
    return [_unpacked(inner) for inner in value] if isinstance(value, list) else value

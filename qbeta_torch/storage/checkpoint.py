"""Checkpoint files. They hold tensors and plain data, and loading one runs no code of its choice.

Format 4 is a dict:
    format, version
    config      every setting, as plain data
    assets      the board or layout, the landmarks, options copied from other runs, and the names
                of the observation's entries
    signature   the spaces and option names that the weights were trained for
    network     the online network's state
    companions  the networks of any learned option policies and terminations
    steps       environment steps taken
    progress    the share of the run done, which places the schedules
    skills      the networks of the eigenoptions or learned options that the run leaves behind
    novelty     the network of its novelty option, if any
    score       in best.pt only: the mean return and discounted return that it was picked for
    training    in last.pt only: the optimiser and the like, and the name of the replay file

migrations.py lifts older formats to this one.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.agent import Agent
from qbeta_torch.archives import FORMAT, VERSION, open_checkpoint, write_archive
from qbeta_torch.assembly.actor import build_actor
from qbeta_torch.assembly.domain import Assets
from qbeta_torch.assembly.problem import Problem, build_problem
from qbeta_torch.config.code import Objects, require_trust, stored_code
from qbeta_torch.config.defaults import changed_config
from qbeta_torch.config.schema import Config, validated
from qbeta_torch.config.settings import Settings
from qbeta_torch.errors import InputError, brief
from qbeta_torch.storage.migrations import (
    lift_checkpoint,
    lift_settings,
    lift_training,
    point_out_unnamed_entries,
)
from qbeta_torch.storage.replay_files import read_replay
from qbeta_torch.storage.resume import NOT_STARTED


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint file that has been read and checked."""

    path: Path
    config: Config
    content: dict[str, Any]

    def with_domain(self, changes: Settings) -> "Checkpoint":
        """Return this checkpoint as if its run had had these settings under `domain`."""
        if not changes:
            return self
        if (name := changes.get("name", self.config.domain.name)) != self.config.domain.name:
            raise InputError(f"{self.path} is of domain={self.config.domain.name}, not {name}.")
        replaced = {"id": None} if changes.get("factory") else {}
        replaced |= {"factory": None} if changes.get("id") else {}
        config = changed_config(self.config.model_dump(), {"domain": replaced | changes})
        assets = {key: value for key, value in self.content["assets"].items() if key not in changes}
        return Checkpoint(self.path, config, self.content | {"assets": assets})

    def restore(
        self, objects: Objects, trusted: Collection[str], device: str, config: Config | None = None
    ) -> tuple[Problem, Actor]:
        """`config` is the stored one with the changes that resuming allows."""
        config = config or self.config
        require_trust(config, objects, trusted, str(self.path), to_train=False)
        with torch.random.fork_rng(devices=[]):
            problem = build_problem(config, objects, self.content["assets"])
            actor = build_actor(config, problem, objects, device)
        self.load_into(actor)
        actor.progress = self.content["progress"]
        if "env" in objects:
            point_out_unnamed_entries(self.content, self.path)
        return problem, actor

    def load_into(self, actor: Actor) -> None:
        """Give an actor these weights, if it has the spaces and options that they are for."""
        signature = _signature(actor)
        for name, then in self.content["signature"].items():
            if (now := signature.get(name)) != then:
                raise InputError(
                    f"{self.path} was trained with the {name} {brief(then)}, not {brief(now)}."
                )
        with self.reading("the network"):
            actor.policy.network.load_state_dict(self.content["network"])
            for name, weights in self.content["companions"].items():
                if name in actor.companions:
                    actor.companions[name].load_state_dict(weights)

    def training_state(self) -> dict[str, Any]:
        """Return all that resuming needs. Nothing else opens the replay file."""
        with self.reading("a run that can be resumed"):
            return lift_training(self.content, partial(read_replay, self.path))

    @contextmanager
    def reading(self, part: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
            reason = " ".join(str(error).split())[:300]
            raise InputError(f"What {self.path} holds does not fit {part}: {reason}") from error


def save_checkpoint(
    path: Path, config: Config, assets: Assets, actor: Actor, steps: int, **more: Any
) -> None:
    content = {
        "format": FORMAT,
        "version": VERSION,
        "config": config.model_dump() | NOT_STARTED,
        "assets": assets,
        "signature": _signature(actor),
        "network": actor.policy.network.state_dict(),
        "companions": {name: each.state_dict() for name, each in actor.companions.items()},
        "steps": steps,
        "progress": actor.progress,
    }
    write_archive(path, content | more)


def read_checkpoint(location: str | Path) -> Checkpoint:
    """`location` is a file, or a run's folder for its last.pt."""
    path, content = open_checkpoint(location)
    kinds = {"config": dict, "assets": dict, "signature": dict, "network": dict, "progress": float}
    if broken := [key for key, kind in kinds.items() if not isinstance(content.get(key), kind)]:
        raise InputError(f"{path} is damaged: it has no usable {broken[0]}.")
    try:
        config = validated(Config, lift_settings(content["config"]) | NOT_STARTED)
    except InputError as error:
        raise InputError(f"{path} holds settings that cannot be used:\n{error}") from None
    lift_checkpoint(content)
    return Checkpoint(path, config, content)


def _signature(actor: Actor) -> dict[str, Any]:
    policy = actor.policy
    parts = policy.describe.layout.parts
    return {
        "observations": [[part.kind, list(part.shape), list(part.sizes)] for part in parts],
        "actions": policy.actions.signature,
        "numbers of actions": policy.actions.columns.sizes,
        "options": actor.option_names,
    }


def with_stored_guide(config: Config, objects: Objects) -> Objects:
    """Add the agent of the run that `guide` names, if it names one.

    Code that the new run names too needs no trust.
    """
    if not isinstance(config.guide, str):
        return objects
    checkpoint = read_checkpoint(config.guide)
    ours, theirs = stored_code(config), stored_code(checkpoint.config)
    shared = {name for name in ours if ours[name] == theirs[name]}
    shared -= {"env"} if config.domain.id != checkpoint.config.domain.id else set()
    needed = {name: objects[name] for name in shared & objects.keys()}
    _, actor = checkpoint.restore(needed, ours if config.trust else shared, config.device)
    return objects | {"guide": Agent(actor)}

"""The frozen options that a run leaves behind."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.policy import Policy
from qbeta_torch.archives import open_checkpoint
from qbeta_torch.assembly.domain import Assets
from qbeta_torch.assembly.networks import network_shape
from qbeta_torch.config.schema import Config, RunOptions, validated
from qbeta_torch.discovery.eigen import Eigen
from qbeta_torch.discovery.frozen import DiscoveredOption, FrozenOptions, Skills
from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.parts import Reading
from qbeta_torch.domains.spaces import ObservationLayout
from qbeta_torch.errors import InputError
from qbeta_torch.fast.network import CompiledQNetwork


def stored_skills(
    config: Config, policy: Policy, discoveries: Sequence[object]
) -> dict[str, Any] | None:
    """Return what a checkpoint keeps of a run's eigenoptions."""
    for eigen in (each for each in discoveries if isinstance(each, Eigen)):
        layout = policy.describe.layout
        return {
            "network": eigen.option_network.state_dict(),
            "functions": eigen.functions.state_dict(),
            "count": eigen.functions.choices.width,
            "shape": network_shape(config),
            "reading": list(layout.reading),
            "spaces": _spaces(layout, policy.actions),
        }
    return None


def restore_skills(stored: dict[str, Any], domain: Domain, run: str) -> Skills:
    """They read observations as their own run did, however the new one reads them."""
    order = [leaf[0] for leaf in stored["spaces"]["observations"]]
    reading = Reading(*stored["reading"])
    layout = ObservationLayout(domain.observation_space, reading, domain.hints, order)
    actions = domain.actions
    for name, now in _spaces(layout, actions).items():
        if now != stored["spaces"][name]:
            raise InputError(
                f"The options of {run} were discovered with the {name} "
                f"{stored['spaces'][name]}, and this domain has {now}."
            )
    with torch.random.fork_rng(devices=[]):
        count, shape = stored["count"], stored["shape"] | {"reads_text": False}
        network = CompiledQNetwork(layout.parts, Choices(actions.count), heads=2 * count, **shape)
        functions = CompiledQNetwork(layout.parts, Choices(count), **shape)
    network.load_state_dict(stored["network"])
    functions.load_state_dict(stored["functions"])
    return Skills(layout, actions, network, functions, stored)


def _spaces(layout: ObservationLayout, actions: Actions) -> dict[str, Any]:
    """Plain data, since how Gymnasium prints a space may change."""
    leaves = [
        [
            leaf.name,
            int(leaf.space.n)
            if leaf.space.shape == () and hasattr(leaf.space, "n")
            else list(leaf.space.shape),
            leaf.part.kind,
            list(leaf.part.sizes),
        ]
        for leaf in layout.leaves.values()
    ]
    return {"observations": leaves, "number of actions": actions.count}


def frozen_options(entry: Any, domain: Domain, assets: Assets) -> FrozenOptions:
    """`entry` names a run, or is one of its options. The weights join this run's own assets."""
    kept = assets["discovered"] = dict(assets.get("discovered", {}))
    if isinstance(entry, DiscoveredOption):
        kept.setdefault(entry._record["run"], entry._skills.stored)
        entry = entry._record
    named = entry if isinstance(entry, RunOptions) else validated(RunOptions, entry)
    if named.run not in kept:
        path, content = open_checkpoint(named.run)
        kept[named.run] = require_skills(content, path)
    skills = restore_skills(kept[named.run], domain, named.run)
    chosen = named.only or range(len(skills.names))
    if max(chosen) >= len(skills.names):
        raise InputError(
            f"only={named.only}: {named.run} has options 0 to {len(skills.names) - 1}."
        )
    return FrozenOptions(skills, chosen)


def require_skills(content: dict[str, Any], path: Path) -> dict[str, Any]:
    if not isinstance(content.get("skills"), dict):
        raise InputError(
            f"{path} has no options to reuse. Train it with discover=eigen: the option of "
            "discover=novelty follows its own run's counts, and means nothing elsewhere."
        )
    return dict(content["skills"])

"""The frozen options that a run leaves behind."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.choices import Choices
from qbeta_torch.archives import open_checkpoint
from qbeta_torch.assembly.domain import Assets
from qbeta_torch.assembly.networks import network_shape
from qbeta_torch.config.schema import Config, RunOptions, validated
from qbeta_torch.discovery.eigen import Eigen
from qbeta_torch.discovery.frozen import DiscoveredOption, Skills
from qbeta_torch.discovery.learned import LearnedOption, LearnedOptions, LearnedSkills, LearnedStops
from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.parts import Reading
from qbeta_torch.domains.spaces import ObservationLayout
from qbeta_torch.errors import InputError
from qbeta_torch.fast.network import CompiledQNetwork
from qbeta_torch.options.option_set import OptionSet


def stored_skills(
    config: Config, actor: Actor, discoveries: Sequence[object]
) -> dict[str, Any] | None:
    """Return what a checkpoint keeps of a run's eigenoptions or learned options."""
    layout = actor.policy.describe.layout
    shared = {
        "shape": network_shape(config),
        "reading": list(layout.reading),
        "spaces": _spaces(layout, actor.policy.actions),
    }
    for eigen in (each for each in discoveries if isinstance(each, Eigen)):
        return shared | {
            "network": eigen.option_network.state_dict(),
            "functions": eigen.functions.state_dict(),
            "count": eigen.functions.choices.width,
        }
    if "policies" not in actor.companions:
        return None
    options, policies = actor.policy.options, actor.companions["policies"]
    own = [
        i for i in range(len(options)) if getattr(options.locate(i)[0], "network", 0) is policies
    ]
    networks = {name: each.state_dict() for name, each in actor.companions.items()}
    return shared | networks | {"columns": [own[0], own[-1] + 1], "of": len(options)}


def restore_skills(stored: dict[str, Any], domain: Domain, run: str) -> Skills | LearnedSkills:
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
    if "policies" in stored:
        return _learned_skills(stored, layout, actions)
    with torch.random.fork_rng(devices=[]):
        count, shape = stored["count"], stored["shape"] | {"reads_text": False}
        network = CompiledQNetwork(layout.parts, Choices(actions.count), heads=2 * count, **shape)
        functions = CompiledQNetwork(layout.parts, Choices(count), **shape)
    network.load_state_dict(stored["network"])
    functions.load_state_dict(stored["functions"])
    return Skills(layout, actions, network, functions, stored)


def _learned_skills(
    stored: dict[str, Any], layout: ObservationLayout, actions: Actions
) -> LearnedSkills:
    def network(name: str, outputs: int, heads: int) -> CompiledQNetwork:
        with torch.random.fork_rng(devices=[]):
            made = CompiledQNetwork(layout.parts, Choices(outputs), heads=heads, **stored["shape"])
        made.load_state_dict(stored[name])
        return made

    (first, last), ends = stored["columns"], None
    if "terminations" in stored:
        ends = LearnedStops(layout, network("terminations", stored["of"], 1), (first, last))
    policies = network("policies", actions.count, last - first)
    return LearnedSkills(
        LearnedOptions(layout, policies, range(last - first), ends), actions, stored
    )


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


def frozen_options(entry: Any, domain: Domain, assets: Assets) -> OptionSet:
    """`entry` names a run, or is one of its options. The weights join this run's own assets."""
    kept = assets["discovered"] = dict(assets.get("discovered", {}))
    if isinstance(entry, DiscoveredOption | LearnedOption):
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
    return skills.options(chosen)


def require_skills(content: dict[str, Any], path: Path) -> dict[str, Any]:
    if not isinstance(content.get("skills"), dict):
        raise InputError(
            f"{path} has no options to reuse. Those come from a run with discover=eigen or "
            "options=[{learned: N}]. The option of "
            "discover=novelty follows its own run's counts, and means nothing elsewhere."
        )
    return dict(content["skills"])

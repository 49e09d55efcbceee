"""The discovery that a config describes, and the frozen options that it leaves behind."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.policy import Policy
from qbeta_torch.agent.states import StateBuilder
from qbeta_torch.archives import open_checkpoint
from qbeta_torch.assembly.domain import Assets
from qbeta_torch.assembly.runtime import generator
from qbeta_torch.config.schema import Config, RunOptions, validated
from qbeta_torch.discovery.base import NOISE, TEMPERATURE
from qbeta_torch.discovery.cells import Cells
from qbeta_torch.discovery.compiled_objective import compiled_retrace_errors
from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.discovery.eigen import Eigen
from qbeta_torch.discovery.even import EvenSampler
from qbeta_torch.discovery.frozen import DiscoveredOption, FrozenOptions, Skills
from qbeta_torch.discovery.novelty import Novelty
from qbeta_torch.discovery.objective import retrace_errors
from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.base import Domain
from qbeta_torch.domains.parts import Part, Reading
from qbeta_torch.domains.spaces import ObservationLayout
from qbeta_torch.errors import InputError
from qbeta_torch.learning.agreement import fastest_form
from qbeta_torch.learning.learner import Learner
from qbeta_torch.learning.objective import ErrorFunction, Objective
from qbeta_torch.learning.soap import OPTIMISERS
from qbeta_torch.options.repeat import RepeatAction
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.sampler import Sampler
from qbeta_torch.schedules import ZERO, LinearSchedule

SHAPE_KEYS = {"hidden", "waves", "frequency"}


def build_novelty(config: Config, policy: Policy, counts: VisitCounts, sampler: Sampler) -> Novelty:
    network, settings = _novelty_network(config, policy), config.learner
    device = policy.network.scale.device
    # It learns the values of the policy that it explores with.
    objective = Objective(
        config.discovery.gamma, [], temperature=LinearSchedule(TEMPERATURE, TEMPERATURE)
    )
    errors: ErrorFunction = retrace_errors
    if settings.compiled:
        errors = fastest_form(errors, compiled_retrace_errors, objective, settings.window, device)
    learner = Learner(
        network.to(device).eval(),
        objective,
        LinearSchedule(settings.learning_rate, settings.learning_rate),
        settings.target_update,
        errors,
        OPTIMISERS[settings.optimiser],
    )
    return Novelty(learner, counts, sampler)


def _novelty_network(config: Config, policy: Policy) -> QNetwork:
    shape, compiled = config.network.model_dump(include=SHAPE_KEYS), config.learner.compiled
    return QNetwork(policy.network.parts, policy.actions.count, compiled=compiled, **shape)


def stored_novelty(discoveries: Sequence[object]) -> dict[str, Any] | None:
    """Return what a checkpoint keeps of a run's novelty option, so that it can be shown."""
    return next((d.network.state_dict() for d in discoveries if isinstance(d, Novelty)), None)


def restore_novelty(weights: dict[str, Any], config: Config, actor: Actor) -> Actor:
    """Return an actor that, when it explores, acts as the novelty option did in training."""
    with torch.random.fork_rng(devices=[]):
        network = _novelty_network(config, actor.policy).eval()
    network.load_state_dict(weights)
    actions = RepeatAction([str(action) for action in range(network.options)], ends=1.0)
    policy = replace(
        actor.policy,
        network=network,
        describe=StateBuilder(actor.policy.describe.layout, actions),
        greedy=True,
        temperature=LinearSchedule(TEMPERATURE, TEMPERATURE),
    )
    return Actor(policy, ZERO, [ZERO], epsilon=NOISE, epsilon_opt=0.0)


def build_eigen(config: Config, policy: Policy, buffer: TrajectoryBuffer) -> Eigen:
    """It never sees the memory, because a frozen option must go by the observation alone."""
    network, functions = _eigen_networks(
        policy.describe.layout.parts,
        policy.actions.count,
        config.discovery.eigenfunctions,
        config.network.model_dump(include=SHAPE_KEYS) | {"compiled": config.learner.compiled},
    )
    cells = Cells(policy.describe.layout.parts)
    steps = EvenSampler(buffer, cells, generator(config.seed, "eigenfunctions"))
    device, settings = policy.network.scale.device, config.learner
    return Eigen(
        network.to(device),
        functions.to(device),
        steps,
        settings.batch_size,
        settings.learning_rate,
        settings.target_update,
    )


def _eigen_networks(
    parts: Sequence[Part], actions: int, count: int, shape: dict[str, Any]
) -> tuple[QNetwork, QNetwork]:
    return QNetwork(parts, actions, heads=2 * count, **shape).eval(), QNetwork(
        parts, count, **shape
    ).eval()


def stored_skills(
    config: Config, policy: Policy, discoveries: Sequence[object]
) -> dict[str, Any] | None:
    """Return what a checkpoint keeps of a run's eigenoptions."""
    for eigen in (each for each in discoveries if isinstance(each, Eigen)):
        layout = policy.describe.layout
        return {
            "network": eigen.network.state_dict(),
            "functions": eigen.functions.state_dict(),
            "count": eigen.functions.options,
            "shape": config.network.model_dump(include=SHAPE_KEYS),
            "reading": list(layout.reading),
            "spaces": _spaces(layout, policy.actions),
        }
    return None


def restore_skills(stored: dict[str, Any], domain: Domain, run: str) -> Skills:
    """They read observations as their own run did, however the new one reads them."""
    layout = ObservationLayout(domain.observation_space, Reading(*stored["reading"]), domain.hints)
    actions = Actions(domain.action_space)
    for name, now in _spaces(layout, actions).items():
        if now != stored["spaces"][name]:
            raise InputError(
                f"The options of {run} were discovered with the {name} "
                f"{stored['spaces'][name]}, and this domain has {now}."
            )
    with torch.random.fork_rng(devices=[]):
        network, functions = _eigen_networks(
            layout.parts, actions.count, stored["count"], stored["shape"]
        )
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

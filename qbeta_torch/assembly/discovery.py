"""The discovery methods that a config describes."""

from collections.abc import Sequence
from typing import Any

import torch

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.choices import Choices, action_choices
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.policy import Policy
from qbeta_torch.agent.states import StateBuilder
from qbeta_torch.assembly.networks import network_class, network_shape
from qbeta_torch.assembly.runtime import generator
from qbeta_torch.config import code
from qbeta_torch.config.schema import Config
from qbeta_torch.discovery.cells import Cells
from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.discovery.discovery import NOISE, TEMPERATURE, Discovery, DiscoveryContext
from qbeta_torch.discovery.eigen import Eigen
from qbeta_torch.discovery.even import EvenSampler
from qbeta_torch.discovery.novelty import Novelty
from qbeta_torch.domains.parts import Part
from qbeta_torch.errors import InputError, brief
from qbeta_torch.learning.soap import OPTIMISERS
from qbeta_torch.options.repeat import Levels
from qbeta_torch.replay.sampler import Sampler
from qbeta_torch.schedules import ZERO, LinearSchedule


def build_discovery(
    kind: Any, config: Config, policy: Policy, sampler: Sampler, visits: VisitCounts | None
) -> Discovery:
    """`kind` is the name of a built-in method, a subclass of `Discovery`, or a record of one."""
    observed, settings = policy.describe.layout.parts, config.learner
    # A frozen option must go by the observation alone, so eigenoptions never see the memory.
    parts = observed if kind == "eigen" else policy.network.parts
    choices = action_choices(policy.actions)
    gap_scale = config.network.gap_scale if kind == "novelty" else 1.0
    context = DiscoveryContext(
        observed,
        lambda heads: _network(config, policy, parts, choices, heads=heads, gap_scale=gap_scale),
        sampler,
        config.discovery.gamma,
        settings.learning_rate,
        settings.target_update,
        OPTIMISERS[settings.optimiser],
        generator(config.seed, "discovery method"),
        policy.actions,
    )
    if kind == "novelty" and visits:
        return Novelty(context, visits)
    if kind == "eigen":
        functions = _network(config, policy, parts, Choices(config.discovery.eigenfunctions))
        rng = generator(config.seed, "eigenfunctions")
        return Eigen(context, functions, EvenSampler(sampler.buffer, Cells(parts), rng))
    made = code.call(kind, "discover", context) if isinstance(kind, dict) else kind(context)
    if not isinstance(made, Discovery) or getattr(made, "context", None) is not context:
        raise InputError(
            f"discover gave {brief(made)}. Expected a subclass of qbeta_torch.Discovery, whose "
            "__init__, if it has one, calls super().__init__(context)."
        )
    if type(made).rewards is Discovery.rewards:
        raise InputError(f"discover: {type(made).__name__} needs a method rewards(self, steps).")
    return made


def _network(
    config: Config, policy: Policy, parts: Sequence[Part], choices: Choices, **more: Any
) -> QNetwork:
    shape: dict[str, Any] = network_shape(config) | {"reads_text": False} | more
    network = network_class(config)(parts, choices, **shape)
    return network.to(policy.network.scale.device).eval()


def stored_novelty(discoveries: Sequence[Discovery]) -> dict[str, Any] | None:
    """Return what a checkpoint keeps of a run's novelty option, so that it can be shown."""
    found = (each.option_network.state_dict() for each in discoveries if isinstance(each, Novelty))
    return next(found, None)


def restore_novelty(weights: dict[str, Any], config: Config, actor: Actor) -> Actor:
    """Return an actor that, when it explores, acts as the novelty option did in training."""
    policy = actor.policy
    with torch.random.fork_rng(devices=[]):
        network = _network(config, policy, policy.network.parts, action_choices(policy.actions))
    network.load_state_dict(weights)
    names = [str(action) for action in range(network.choices.width)]
    describe = StateBuilder(
        policy.describe.layout, Levels(names, policy.actions, network.choices.exists())
    )
    temperature = LinearSchedule(TEMPERATURE, TEMPERATURE)
    policy = Policy(network, describe, policy.actions, True, temperature, policy.memories)
    return Actor(policy, ZERO, [ZERO], epsilon=NOISE, epsilon_opt=0.0)

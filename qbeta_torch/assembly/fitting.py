"""Describes a new run's task to the rules of config/auto.py."""

import math
from operator import attrgetter

from qbeta_torch.assembly.actor import memories_for
from qbeta_torch.assembly.networks import layout_of
from qbeta_torch.assembly.problem import Opened
from qbeta_torch.config.auto import Task
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.schema import Config
from qbeta_torch.config.settings import Settings
from qbeta_torch.domains.factored import FactoredActions

# With init, these follow the checkpoint.
NETWORK_KEYS = ("network.hidden", "network.waves", "network.learn_frequencies")


def fitted_to(
    opened: Opened, config: Config, given: Settings, origin: Config | None = None
) -> Config:
    """Return a new run's final settings. `config` has those that its task was opened with, and
    `origin` those of the checkpoint that it starts from.
    """
    domain, fitted = opened.domain, fresh_config(given, describe(opened, config, origin))
    if domain.has_masks and fitted.network.gap_scale != config.network.gap_scale:
        domain.notices = [*domain.notices, "There are masks, so network.gap_scale=1."]
    return fitted


def describe(opened: Opened, config: Config, origin: Config | None = None) -> Task:
    domain, actions = opened.domain, opened.domain.actions
    layout = layout_of(config, domain, opened.assets)
    memories = memories_for(config, layout, actions, domain.longest_episode)
    parts = layout.parts + [memory.part for memory in memories]
    is_flat = all(part.kind in ("real", "flags", "category") for part in parts)
    return Task(
        numbers=sum(part.shape[0] for part in parts if part.kind == "real"),
        inputs=sum(sum(part.sizes) or part.shape[0] for part in parts) if is_flat else math.inf,
        has_planes=any(part.kind in ("planes", "image") for part in parts),
        has_masks=domain.has_masks,
        action_dimensions=len(actions.sizes) if isinstance(actions, FactoredActions) else 0,
        inherited={key: attrgetter(key)(origin) for key in NETWORK_KEYS if origin},
    )

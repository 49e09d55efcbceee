"""Describes a new run's task to the rules of config/auto.py."""

import math
from multiprocessing import current_process
from operator import attrgetter

from qbeta_torch.agent.actor_critic import FEW_AMOUNTS
from qbeta_torch.assembly.actor import memories_for
from qbeta_torch.assembly.networks import layout_of
from qbeta_torch.assembly.problem import Opened
from qbeta_torch.assembly.runtime import pick_device
from qbeta_torch.config.auto import Task, are_primitive
from qbeta_torch.config.schema import Config
from qbeta_torch.domains.exact import ExactActions
from qbeta_torch.domains.factored import FactoredActions
from qbeta_torch.domains.goals import Goals, goal_parts
from qbeta_torch.domains.gym_domain import GymDomain
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.spaces import ObservationLayout
from qbeta_torch.errors import InputError

LONG_EPISODE = 200
BULKY = 4096  # numbers of an observation, or categories
# With init, these follow the checkpoint.
NETWORK_KEYS = ("network.hidden", "network.waves", "network.learn_frequencies", "hindsight")


def describe(opened: Opened, config: Config, origin: Config | None = None) -> Task:
    """The task was opened with `config`, and the run starts from a checkpoint of `origin`."""
    domain, actions = opened.domain, opened.domain.actions
    layout = layout_of(config, domain, opened.assets)
    memories = memories_for(config, layout, actions, domain.longest_episode)
    parts = layout.parts + [memory.part for memory in memories]
    entries = config.options if isinstance(config.options, list) else [config.options]
    has_actor = any(map(are_primitive, entries))
    is_flat = all(part.kind in ("real", "flags", "category") for part in parts)
    amounts = len(actions.real) * has_actor if isinstance(actions, ExactActions) else 0
    return Task(
        numbers=sum(part.shape[0] for part in parts if part.kind == "real"),
        inputs=sum(sum(part.sizes) or part.shape[0] for part in parts) if is_flat else math.inf,
        has_planes=any(part.kind in ("planes", "image") and not part.marks for part in parts),
        has_tables=any(part.table for part in parts),
        is_bulky=any(max(math.prod(part.shape), sum(part.sizes)) > BULKY for part in parts),
        steps_one_by_one=isinstance(domain, GymDomain) and not domain.pool,
        needs_one_process=current_process().daemon or pick_device(config.device).type != "cpu",
        has_masks=domain.has_masks,
        action_dimensions=len(actions.sizes) if isinstance(actions, FactoredActions) else 0,
        amounts=amounts,
        has_many_amounts=amounts > FEW_AMOUNTS,
        has_long_episodes=domain.longest_episode > LONG_EPISODE,
        has_goals=_has_goals(domain, layout),
        inherited={key: attrgetter(key)(origin) for key in NETWORK_KEYS if origin},
    )


def _has_goals(domain: Domain, layout: ObservationLayout) -> bool:
    if not goal_parts(layout):
        return False
    try:
        Goals(domain, layout)
    except InputError as error:
        domain.notices = [*domain.notices, str(error)]
        return False
    return True

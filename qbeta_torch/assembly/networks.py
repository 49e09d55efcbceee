"""What all of a run's networks have in common."""

from typing import Any

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.assembly.domain import Assets
from qbeta_torch.config.schema import Config
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.parts import Reading
from qbeta_torch.domains.spaces import ObservationLayout
from qbeta_torch.errors import InputError
from qbeta_torch.fast.network import CompiledQNetwork


def network_class(config: Config) -> type[QNetwork]:
    return CompiledQNetwork if config.learner.compiled else QNetwork


def network_shape(config: Config) -> dict[str, Any]:
    return config.network.model_dump(include={"hidden", "waves", "frequency", "learn_frequencies"})


def layout_of(config: Config, domain: Domain, assets: Assets) -> ObservationLayout:
    """A Dict's entries are matched by name to those that the run began with."""
    found: Assets = {"tables": True, "offsets": domain.offsets, "marked": list(domain.marked)}
    kept: Assets = {name: assets.setdefault(name, value) for name, value in found.items()}
    reading = Reading(config.domain.observe_as, config.domain.channel_axis, **kept)
    order = assets.get("observation_order", ())
    layout = ObservationLayout(domain.observation_space, reading, domain.hints, order)
    if assets.setdefault("observation_order", layout.names) != layout.names:
        raise InputError(
            f"The agent was trained with the observations {order}, not {layout.names}."
        )
    return layout

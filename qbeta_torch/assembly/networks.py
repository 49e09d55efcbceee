"""What all of a run's networks have in common."""

from typing import Any

from qbeta_torch.agent.network import QNetwork
from qbeta_torch.config.schema import Config
from qbeta_torch.fast.network import CompiledQNetwork


def network_class(config: Config) -> type[QNetwork]:
    return CompiledQNetwork if config.learner.compiled else QNetwork


def network_shape(config: Config) -> dict[str, Any]:
    return config.network.model_dump(include={"hidden", "waves", "frequency", "learn_frequencies"})

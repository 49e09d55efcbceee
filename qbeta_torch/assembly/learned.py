"""The learned policies and terminations that a config asks for."""

from dataclasses import dataclass
from typing import Any

from torch import nn

from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.assembly.domain import Assets
from qbeta_torch.assembly.networks import layout_of, network_class, network_shape
from qbeta_torch.config.schema import Config
from qbeta_torch.discovery.learned import LearnedOptions, LearnedStops
from qbeta_torch.domains.interface import Domain
from qbeta_torch.errors import InputError
from qbeta_torch.options.terminations import StateFunction


@dataclass
class LearnedParts:
    """Makes the networks, and keeps them. They go by the observation alone, as any option does."""

    config: Config
    domain: Domain
    assets: Assets
    policies: QNetwork | None = None
    terminations: QNetwork | None = None
    first: int = 0  # the number of the first option with a learned policy

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + (self.policies.heads if self.policies else 0))

    @property
    def networks(self) -> nn.ModuleDict:
        named = {"policies": self.policies, "terminations": self.terminations}
        return nn.ModuleDict({name: network for name, network in named.items() if network})

    def options(self, count: int, first: int) -> LearnedOptions:
        config, actions = self.config, self.domain.actions.count
        if not actions:
            raise InputError(
                f"Learned options need finite actions, not {self.domain.action_space}."
            )
        if self.policies or config.algorithm != "qbeta" or "eigen" in config.discovers:
            raise InputError(
                "options may have one {learned: N}, with algorithm=qbeta and no discover=eigen."
            )
        layout, self.policies = self._network(actions, count)
        self.first = first
        return LearnedOptions(layout, self.policies, range(count))

    def stops(self, options: int) -> StateFunction:
        layout, self.terminations = self._network(options, 1)
        return StateFunction(LearnedStops(layout, self.terminations), "learned", options)

    def _network(self, outputs: int, heads: int) -> tuple[Any, QNetwork]:
        layout, shape = layout_of(self.config, self.domain, self.assets), network_shape(self.config)
        network = network_class(self.config)(layout.parts, Choices(outputs), heads=heads, **shape)
        if heads > 1:  # options that began alike would learn alike
            nn.init.normal_(network.head.weight, std=0.1 * network.head.in_features**-0.5)
        return layout, network.eval()

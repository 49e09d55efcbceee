"""A network that is a moving average of another (Polyak and Juditsky, 1992)."""

from typing import Any

import torch
from torch import nn

from qbeta_torch.agent.encoders import sparse_tables


class Follower:
    """`network` moves this share of the way to `leader` at each update."""

    def __init__(self, network: Any, leader: nn.Module, rate: float) -> None:
        self.network, self.rate = network, rate
        for own, leading in zip(sparse_tables(network), sparse_tables(leader), strict=True):
            own.data = leading.data  # they share it, since following would visit every row
        pairs = zip(network.parameters(), leader.parameters(), strict=True)
        apart = [(a.detach(), b.detach()) for a, b in pairs if a.data_ptr() != b.data_ptr()]
        self._weights = [list(each) for each in zip(*apart, strict=True)]
        self._leader = leader

    def follow(self, least_rate: float = 0.0) -> None:
        own, leading = self._weights
        torch._foreach_lerp_(own, leading, max(self.rate, least_rate))

    def copy_statistics(self) -> None:
        """They are looked up each time, since a user's module may replace its buffers."""
        torch._foreach_copy_(list(self.network.buffers()), list(self._leader.buffers()))

"""Visit counts over cells of the observation space, in a table of fixed size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.agent.states import States
from qbeta_torch.discovery.cells import Cells
from qbeta_torch.domains.parts import Part
from qbeta_torch.hashing import bucket_of

BUCKETS = 2**20


class VisitCounts:
    """When the cells change, counting starts again."""

    def __init__(self, parts: Sequence[Part], envs: int) -> None:
        self._cells = Cells(parts)
        self._counts = np.zeros(BUCKETS, np.float32)  # which stop growing, and never wrap
        self._in_episode = [set[int]() for _ in range(envs)]

    def arrive(self, states: States, envs: np.ndarray, fresh: np.ndarray) -> States:
        if self._cells.fit(states.parts):
            self._counts[:] = 0
        cells = self._cells(states.parts)
        np.add.at(self._counts, bucket_of(cells, BUCKETS), np.float32(1))
        for env in envs[fresh]:
            self._in_episode[env].clear()
        first = []
        for env, cell in zip(envs.tolist(), cells.tolist(), strict=True):
            first.append(cell not in self._in_episode[env])
            self._in_episode[env].add(cell)
        return states._replace(first_visit=np.array(first))

    def counts(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return self._counts[bucket_of(self._cells(parts), BUCKETS)].clip(1)

    def coverage(self) -> int:
        return int(np.count_nonzero(self._counts))

    def state_dict(self) -> dict[str, Any]:
        return {
            "counts": self._counts,
            "in_episode": [np.array(sorted(cells), np.int64) for cells in self._in_episode],
            "cells": self._cells.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._counts[:] = state["counts"]
        self._in_episode = [set(cells.tolist()) for cells in state["in_episode"]]
        self._cells.load_state_dict(state["cells"])

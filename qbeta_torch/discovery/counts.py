"""Visit counts over cells of the observation space, in a table of fixed size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.agent.hashing import EPISODE_BUCKETS
from qbeta_torch.agent.states import States
from qbeta_torch.compiling import jit
from qbeta_torch.discovery.cells import Cells
from qbeta_torch.domains.parts import Part

BUCKETS = 2**20


class VisitCounts:
    """When the cells change, counting starts again."""

    def __init__(self, parts: Sequence[Part], copies: int) -> None:
        self._cells = Cells(parts)
        self._counts = np.zeros(BUCKETS, np.int32)
        self._in_episode = np.zeros((copies, EPISODE_BUCKETS), bool)

    def arrive(self, states: States, copies: np.ndarray, fresh: np.ndarray) -> States:
        if self._cells.fit(states.parts):
            self._counts[:] = 0
        first = _visit(self._counts, self._in_episode, self._cells(states.parts), copies, fresh)
        return states._replace(first_visit=first)

    def counts(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return self._counts[self._cells(parts) % BUCKETS].clip(1)

    def coverage(self) -> int:
        return int(np.count_nonzero(self._counts))

    def state_dict(self) -> dict[str, Any]:
        return {
            "counts": self._counts,
            "in_episode": self._in_episode,
            "cells": self._cells.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._counts[:], self._in_episode[:] = state["counts"], state["in_episode"]
        self._cells.load_state_dict(state["cells"])


@jit()
def _visit(
    counts: np.ndarray,
    in_episode: np.ndarray,
    cells: np.ndarray,
    copies: np.ndarray,
    fresh: np.ndarray,
) -> np.ndarray:
    first = np.empty(len(copies), np.bool_)
    for row, copy in enumerate(copies):
        if fresh[row]:
            in_episode[copy] = False
        first[row] = not in_episode[copy, cells[row] % EPISODE_BUCKETS]
        in_episode[copy, cells[row] % EPISODE_BUCKETS] = True
        counts[cells[row] % BUCKETS] += counts[cells[row] % BUCKETS] < 2**31 - 1
    return first

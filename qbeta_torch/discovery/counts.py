"""Visit counts over cells of the observation space, in a table of fixed size."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qbeta_torch.agent.states import States
from qbeta_torch.discovery.cells import Cells
from qbeta_torch.discovery.rare_codes import CodeCounts
from qbeta_torch.domains.parts import Part
from qbeta_torch.hashing import bucket_of
from qbeta_torch.replay.buffer import TrajectoryBuffer

log = logging.getLogger(__name__)

BUCKETS = 2**22
REFIT_GROWTH = 1.5  # the cells are fitted again whenever the visits have grown by this factor
SAMPLE_STEPS, SAMPLE_NUMBERS, RECOUNT_SAMPLES = 8192, 2**23, 16

Parts = Sequence[np.ndarray]


class VisitCounts:
    """When the cells change, the buffer's states are counted again."""

    def __init__(self, parts: Sequence[Part], envs: int, only: int | None = None) -> None:
        """With `only`, that part alone tells one cell from another."""
        self._counted = slice(None) if only is None else slice(only, only + 1)
        parts = parts[self._counted]
        self._cells = Cells(parts)
        has_codes = any(part.kind == "codes" for part in parts)
        self._codes = CodeCounts(parts) if has_codes else None
        self._counts = np.zeros(BUCKETS, np.float32)  # which stop growing, and never wrap around
        self._in_episode = [set[int]() for _ in range(envs)]
        self._visits = self._fitted_at = 0
        numbers = sum(int(np.prod(part.shape)) for part in parts)
        self._sample = min(SAMPLE_STEPS, max(SAMPLE_NUMBERS // numbers, 256))

    def arrive(self, states: States, envs: np.ndarray, fresh: np.ndarray) -> States:
        cells = self._count(states.parts)
        self._visits += len(envs)
        for env in envs[fresh]:
            self._in_episode[env].clear()
        first = []
        for env, cell in zip(envs.tolist(), cells.tolist(), strict=True):
            first.append(cell not in self._in_episode[env])
            self._in_episode[env].add(cell)
        first_visit = np.array(first)
        if self._codes:
            self._codes.add(states.parts[self._counted], first_visit)
        return states._replace(first_visit=first_visit)

    def counts(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return the count of each one's cell, times that of its rarest code if it has codes."""
        parts = parts[self._counted]
        counts = self._counts[bucket_of(self._cells(parts), BUCKETS)].clip(1)
        return counts * self._codes.rarest(parts) if self._codes else counts

    def coverage(self) -> int:
        return int(np.count_nonzero(self._counts != 0))

    @property
    def refit_is_due(self) -> bool:
        return self._visits >= REFIT_GROWTH * self._fitted_at

    def refit_if_due(self, buffer: TrajectoryBuffer, rng: np.random.Generator) -> None:
        if self.refit_is_due:
            slots = rng.permutation(buffer.filled_slots())[: self._sample * RECOUNT_SAMPLES]
            shares = np.array_split(slots, -(-len(slots) // self._sample))
            states = ([part[0] for part in buffer.windows(s, 0).states.parts] for s in shares)
            self.refit(*buffer.windows(slots[: self._sample], 1).ends_of_steps(), states)

    def refit(self, before: Parts, after: Parts, visited: Iterable[Parts]) -> None:
        """Fit the cells to the ends of some steps. If they change, count `visited` afresh."""
        self._fitted_at, described = self._visits, str(self._cells)
        if self._cells.fit(before[self._counted], after[self._counted]):
            self._counts[:] = 0
            for parts in visited:
                self._count(parts)
        if str(self._cells) != described:
            log.info("%s", self._cells)

    def _count(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        cells = self._cells(parts[self._counted])
        np.add.at(self._counts, bucket_of(cells, BUCKETS), np.float32(1))
        return cells

    def state_dict(self) -> dict[str, Any]:
        used = np.flatnonzero(self._counts != 0)
        return {
            "used": used.astype(np.int32),
            "counts": self._counts[used],
            "in_episode": [np.array(sorted(cells), np.int64) for cells in self._in_episode],
            "cells": self._cells.state_dict(),
            "visits": [self._visits, self._fitted_at],
            "codes": self._codes and self._codes.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._counts[:] = 0
        self._counts[state["used"]] = state["counts"]
        self._in_episode = [set(cells.tolist()) for cells in state["in_episode"]]
        self._cells.load_state_dict(state["cells"])
        self._visits, self._fitted_at = state["visits"]
        if self._codes and state.get("codes"):
            self._codes.load_state_dict(state["codes"])

"""Samples the buffer evenly over cells and actions, however unevenly they were visited."""

from typing import Any

import numpy as np

from qbeta_torch.discovery.cells import Cells
from qbeta_torch.hashing import bucket_of, hash_rows
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Windows

BUCKETS, SAMPLE_STEPS = 2**16, 8192


class EvenSampler:
    """Remembers one slot for each pair of a cell and an action, and draws among those."""

    def __init__(self, buffer: TrajectoryBuffer, cells: Cells, rng: np.random.Generator) -> None:
        self._buffer, self._cells, self._rng = buffer, cells, rng
        self._slots = np.full(BUCKETS, -1)
        self._surveys = 0

    def survey(self, count: int) -> None:
        """Look at random steps, and at remembered ones that may have been overwritten since."""
        known = self._draw_buckets(count // 4)
        slots = np.concatenate([self._slots[known], self._buffer.draw_slots(count, self._rng)])
        self._slots[known] = -1
        steps = self._buffer.windows(slots, 1)
        parts = [part[0] for part in steps.states.parts]
        self._surveys += 1
        if self._surveys.bit_count() == 1:  # ever more seldom
            self._cells.fit(*self._buffer.windows(self._sample_slots(), 1).ends_of_steps())
        assert steps.steps.action is not None
        buckets = bucket_of(hash_rows([self._cells(parts), steps.steps.action[0]]), BUCKETS)
        self._slots[buckets[steps.valid[0]]] = slots[steps.valid[0]]

    def sample(self, count: int, length: int) -> Windows:
        buckets = self._draw_buckets(count)
        firsts = self._slots[buckets] if len(buckets) else self._buffer.draw_slots(count, self._rng)
        return self._buffer.windows(firsts, length)

    def _sample_slots(self) -> np.ndarray:
        return self._rng.permutation(self._buffer.filled_slots())[:SAMPLE_STEPS]

    def _draw_buckets(self, count: int) -> np.ndarray:
        filled = np.flatnonzero(self._slots >= 0)
        return self._rng.choice(filled, count) if len(filled) else filled

    def state_dict(self) -> dict[str, Any]:
        # A slot's number depends on the rings' length, which grows when a run is extended.
        envs, positions = np.divmod(self._slots, self._buffer.length)
        return {
            "envs": envs.astype(np.int32),
            "positions": positions.astype(np.int32),
            "cells": self._cells.state_dict(),
            "surveys": self._surveys,
            "rng": self._rng.bit_generator.state,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        envs = state["envs"].astype(np.int64)
        self._slots[:] = np.where(envs < 0, -1, envs * self._buffer.length + state["positions"])
        self._surveys = state["surveys"]
        if self._surveys:
            self._cells.load_state_dict(state["cells"])
        self._rng.bit_generator.state = state["rng"]

"""The trajectory buffer: one ring of slots per environment, sampled in windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.agent.states import States
from qbeta_torch.compiling import jit
from qbeta_torch.domains.parts import Part
from qbeta_torch.replay.frames import FrameStore
from qbeta_torch.replay.records import Steps, Windows

# These are most of a slot, and often only 0 or 1. They take a byte each until they are not.
NARROWED = ("end_probability", "ratio")


class TrajectoryBuffer:
    """A slot holds a state and the step that left it, so each observation is stored once.

    Two kinds of slot hold a state and no step: an environment's newest, and the final state of
    an episode cut by its time limit. They are bootstrapped from and never trained. Because they
    stop every trace, a window may start at any slot and wrap around its ring, which gives every
    step the same chance of being trained.
    """

    def __init__(
        self, length: int, first_states: States, example_steps: Steps, parts: Sequence[Part] = ()
    ) -> None:
        """`length` is that of each ring. `parts` tells which parts are stacks of frames."""
        envs, self.length = len(example_steps.option), length
        self._stacks = {
            f"part{index}": FrameStore(part, envs, length)
            for index, part in enumerate(parts)
            if part.frames > 1
        }
        self._parts = len(first_states.parts)
        whole = {k: v for k, v in first_states.by_name().items() if k not in self._stacks}
        self._states = _allocate(whole, envs * length)
        self._steps = _allocate(example_steps.by_name(), envs * length)
        self._has_step = np.zeros(envs * length, bool)
        self._envs = np.arange(envs)
        self._written = np.zeros(envs, np.int64)
        self.add_states(first_states)

    @staticmethod
    def bytes_per_step(states: States, steps: Steps, parts: Sequence[Part]) -> int:
        frames = {f"part{index}": part.frames for index, part in enumerate(parts)}
        arrays = states.by_name() | steps.by_name()
        return 1 + sum(array[:1].nbytes // frames.get(name, 1) for name, array in arrays.items())

    def add_steps(self, steps: Steps) -> None:
        """Record the step out of each environment's newest state. `add_states` must follow."""
        slots = self._slots(self._envs, self._written - 1)
        self._has_step[slots] = True
        _store(self._steps, steps.by_name(), slots)

    def add_states(self, states: States, envs: np.ndarray | None = None) -> None:
        """Append a state to each of `envs`. Terminal states may be left out."""
        envs = self._envs if envs is None else envs
        slots = self._slots(envs, self._written[envs])
        self._has_step[slots] = False
        self._written[envs] += 1
        rows = states.by_name()
        for name, store in self._stacks.items():
            store.add(rows.pop(name), envs, self._written[envs] - 1)
        _store(self._states, rows, slots)

    def _slots(self, envs: np.ndarray, times: np.ndarray) -> np.ndarray:
        return envs * self.length + times % self.length

    def empty_like(self, length: int) -> "TrajectoryBuffer":
        """Return a buffer of one ring, for episodes copied from this one."""
        first = self.windows(np.zeros(1, np.int64), 1)
        states = States.from_names({k: v[0] for k, v in first.states.by_name().items()})
        return TrajectoryBuffer(
            length, states, Steps(**{k: v[0] for k, v in first.steps.by_name().items()})
        )

    @property
    def fields(self) -> set[str]:
        return {*self._states, *self._steps, *self._stacks}

    def add_episode(self, states: States, steps: Steps) -> None:
        """Append T + 1 states and T steps to this buffer of one ring, in its own fields."""
        slots = (self._written[0] + np.arange(len(states.can_start))) % self.length
        for arrays, rows, places in (
            (self._states, states, slots),
            (self._steps, steps, slots[:-1]),
        ):
            _store(arrays, {name: rows.by_name()[name] for name in arrays}, places)
        self._has_step[slots] = slots != slots[-1]
        self._written += len(slots)

    def copy_latest(
        self, source: "TrajectoryBuffer", envs: np.ndarray, steps: np.ndarray, skips: np.ndarray
    ) -> np.ndarray:
        """Append stretches of `source` to this buffer of one ring. Return when each begins.

        Each has `steps` steps, and ends `skips` slots before its environment's newest state.
        """
        back = np.concatenate([np.arange(count, -1, -1) for count in steps])
        ends = (source._written[envs] - 1 - skips).repeat(steps + 1)
        origins, last = source._slots(envs.repeat(steps + 1), ends - back), back == 0
        slots = (self._written[0] + np.arange(len(origins))) % self.length
        _store(self._states, source._states_at(origins), slots)
        _store(self._steps, _gather(source._steps, origins[~last]), slots[~last])
        self._has_step[slots] = source._has_step[origins] & ~last
        self._written += len(slots)
        return self._written[0] - (steps + 1)[::-1].cumsum()[::-1]

    def draw_slots(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw an environment, and one of its filled slots."""
        envs, filled, shares = self._draw_rings(count, rng)
        return envs * self.length + (shares * filled).astype(np.int64)

    def draw_recent_slots(
        self, count: int, length: int, recency: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the first slots of windows of `length` steps, with weight age^−recency."""
        envs, filled, shares = self._draw_rings(count, rng)
        ages = (shares ** (1 / (1 - recency)) * filled).astype(np.int64)
        return self._slots(envs, self._written[envs] - 1 - (ages + length) % filled)

    def draw_later(self, slots: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a later state of each slot's episode. This needs terminal states to be stored."""
        left = _steps_left(self._has_step, slots, self.length)
        envs, positions = np.divmod(slots, self.length)
        return self._slots(
            envs, positions + np.ceil(rng.random(len(slots)) * left).astype(np.int64)
        )

    def part(self, index: int, slots: np.ndarray) -> np.ndarray:
        return self._states[f"part{index}"].take(slots, 0)

    def _draw_rings(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Return environments, how many slots each has filled, and a uniform number for each."""
        draws = rng.random((count, 2))
        envs = (draws[:, 0] * len(self._written)).astype(np.int64)
        return envs, np.minimum(self._written[envs], self.length), draws[:, 1]

    def filled_slots(self) -> np.ndarray:
        return np.flatnonzero(np.arange(self.length) < self._written[:, None])

    def flat_pairs(self, slots: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the slots' observations, without any images, and their actions or options."""
        parts = [self._states.get(f"part{index}") for index in range(self._parts)]
        flat = [part.take(slots, 0) for part in parts if part is not None and part.ndim == 2]
        return flat, self._steps.get("action", self._steps["option"])[slots]

    def windows(self, firsts: np.ndarray, length: int) -> Windows:
        """Return the windows that begin at these slots."""
        envs, positions = np.divmod(firsts, self.length)
        filled = np.minimum(self._written[envs], self.length)
        slots = envs * self.length + (positions + np.arange(length + 1)[:, None]) % filled
        states, steps = self._states_at(slots), _gather(self._steps, slots[:-1])
        has_step = self._has_step[slots]
        trace_ends = steps["terminated"] | ~(has_step[:-1] & has_step[1:])
        return Windows(States.from_names(states), Steps(**steps), has_step[:-1], trace_ends)

    def _states_at(self, slots: np.ndarray) -> dict[str, np.ndarray]:
        states = _gather(self._states, slots)
        for name, store in self._stacks.items():
            envs, positions = np.divmod(slots, self.length)
            newest = self._written[envs] - 1
            states[name] = store.stacks(envs, newest - (newest - positions) % self.length)
        return states

    def state_dict(self) -> dict[str, Any]:
        used = self._used_slots()
        arrays = self._states | self._steps | {"has_step": self._has_step}
        stacks = {k: v.state_dict(self._written.max()) for k, v in self._stacks.items()}
        return (
            {"written": self._written}
            | stacks
            | {name: array[used] for name, array in arrays.items()}
        )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._written[:] = state["written"]
        used = self._used_slots()
        self._has_step[used] = state["has_step"]
        for name, store in self._stacks.items():
            store.load_state_dict(state[name])
        for arrays in (self._states, self._steps):
            for name in arrays:
                _fit_for(arrays, name, state[name])[used] = state[name]

    def _used_slots(self) -> np.ndarray | slice:
        if self._written.min() >= self.length:
            return slice(None)  # a view, so that saving a full buffer does not copy it
        return (np.arange(self.length) < self._written[:, None]).ravel()


@jit()
def _steps_left(has_step: np.ndarray, slots: np.ndarray, length: int) -> np.ndarray:
    left = np.zeros_like(slots)
    for i, slot in enumerate(slots):
        ring, position = slot - slot % length, slot % length
        while has_step[ring + position]:
            left[i] += 1
            position = position + 1 if position + 1 < length else 0
    return left


def _allocate(examples: dict[str, np.ndarray], slots: int) -> dict[str, np.ndarray]:
    return {
        name: np.zeros((slots, *example.shape[1:]), np.uint8 if name in NARROWED else example.dtype)
        for name, example in examples.items()
    }


def _fit_for(arrays: dict[str, np.ndarray], name: str, rows: np.ndarray) -> np.ndarray:
    """The named array, widened if it could not hold `rows` exactly."""
    if name in NARROWED and arrays[name].dtype == np.uint8 and (rows != (rows == 1)).any():
        arrays[name] = arrays[name].astype(np.float32)
    return arrays[name]


def _store(arrays: dict[str, np.ndarray], rows: dict[str, np.ndarray], slots: np.ndarray) -> None:
    for name, each in rows.items():
        _fit_for(arrays, name, each)[slots] = each


def _gather(arrays: dict[str, np.ndarray], slots: np.ndarray) -> dict[str, np.ndarray]:
    rows = {name: array.take(slots, 0) for name, array in arrays.items()}
    for name in rows.keys() & NARROWED:
        rows[name] = rows[name].astype(np.float32, copy=False)
    return rows

"""The trajectory buffer: one ring of slots per environment, sampled in windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbeta_torch.agent.states import States
from qbeta_torch.compiling import jit
from qbeta_torch.domains.parts import Part
from qbeta_torch.replay.frames import FrameStore
from qbeta_torch.replay.records import Steps, Windows

SPARE_SLOTS = 16  # for the first state, and for episodes that begin afresh on resuming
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
        slots = _newest(self._written, self.length, self._has_step)
        _store(self._steps, steps.by_name(), slots)

    def add_states(self, states: States, envs: np.ndarray | None = None) -> None:
        """Append a state to each of `envs`. Terminal states are left out: nothing reads them."""
        envs = self._envs if envs is None else envs
        slots = _claim(self._written, self.length, self._has_step, envs)
        rows = states.by_name()
        for name, store in self._stacks.items():
            store.add(rows.pop(name), envs, self._written[envs] - 1)
        _store(self._states, rows, slots)

    def empty_like(self, length: int) -> "TrajectoryBuffer":
        """Return a buffer of one ring, for episodes copied from this one."""
        first = self.windows(np.zeros(1, np.int64), 1)
        states = States.from_names({k: v[0] for k, v in first.states.by_name().items()})
        return TrajectoryBuffer(
            length, states, Steps(**{k: v[0] for k, v in first.steps.by_name().items()})
        )

    def copy_latest(
        self, source: "TrajectoryBuffer", envs: np.ndarray, steps: np.ndarray, skips: np.ndarray
    ) -> None:
        """Append stretches of `source` to this buffer of one ring.

        Each has `steps` steps, and ends `skips` slots before its environment's newest state.
        """
        origins, last = _latest(source._written, source.length, envs, steps, skips)
        slots = (self._written[0] + np.arange(len(origins))) % self.length
        _store(self._states, source._states_at(origins), slots)
        _store(self._steps, _gather(source._steps, origins[~last]), slots[~last])
        _scatter(self._has_step, slots, source._has_step[origins] & ~last)
        self._written += len(slots)

    def draw_slots(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return _first_slots(self._written, self.length, rng.random((count, 2)))

    def flat_pairs(self, slots: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the slots' observations, without any images, and their actions or options."""
        parts = [self._states.get(f"part{index}") for index in range(self._parts)]
        flat = [part.take(slots, 0) for part in parts if part is not None and part.ndim == 2]
        return flat, self._steps.get("action", self._steps["option"])[slots]

    def windows(self, firsts: np.ndarray, length: int) -> Windows:
        """Return the windows that begin at these slots."""
        slots, valid, trace_ends = _windows(
            self._written, self.length, self._has_step, self._steps["terminated"], firsts, length
        )
        states, steps = self._states_at(slots), _gather(self._steps, slots[:-1])
        return Windows(States.from_names(states), Steps(**steps), valid, trace_ends)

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


def ring_length(capacity: int, envs: int, steps: int) -> int:
    """Return the slots for each environment: no more than a run of `steps` could fill.

    A step takes two where its episode is cut. Memory that is never written is never taken.
    """
    full = -(-capacity // envs) + 1  # one more for the newest state
    return min(full, 2 * -(-steps // envs) + SPARE_SLOTS)


def _allocate(examples: dict[str, np.ndarray], slots: int) -> dict[str, np.ndarray]:
    return {
        name: np.zeros((slots, *example.shape[1:]), np.uint8 if name in NARROWED else example.dtype)
        for name, example in examples.items()
    }


def _fit_for(arrays: dict[str, np.ndarray], name: str, rows: np.ndarray) -> np.ndarray:
    """The named array, widened if it could not hold `rows` exactly."""
    if name in NARROWED and arrays[name].dtype == np.uint8 and not _only_0_or_1(rows):
        arrays[name] = arrays[name].astype(np.float32)
    return arrays[name]


def _store(arrays: dict[str, np.ndarray], rows: dict[str, np.ndarray], slots: np.ndarray) -> None:
    for name, each in rows.items():
        _scatter(_fit_for(arrays, name, each) if name in NARROWED else arrays[name], slots, each)


def _gather(arrays: dict[str, np.ndarray], slots: np.ndarray) -> dict[str, np.ndarray]:
    rows = {name: array.take(slots, 0) for name, array in arrays.items()}
    for name in rows.keys() & NARROWED:
        rows[name] = rows[name].astype(np.float32, copy=False)
    return rows


@jit()
def _only_0_or_1(values: np.ndarray) -> bool:
    others = 0
    for value in values.ravel():
        others += (value != 0) & (value != 1)
    return others == 0


@jit()
def _scatter(array: np.ndarray, slots: np.ndarray, rows: np.ndarray) -> None:
    """array[slots] = rows, without the set-up that NumPy's indexing needs."""
    width, cells = array.size // len(array), array.reshape(-1)
    if rows.size != len(slots) * width:
        raise ValueError("The rows do not fit the buffer.")
    flat = rows.ravel()
    for row, slot in enumerate(slots):
        # Indices that cannot be negative let the copy vectorise.
        to, source = np.uint64(slot * width), np.uint64(row * width)
        for i in range(np.uint64(width)):
            cells[to + np.uint64(i)] = flat[source + np.uint64(i)]


@jit()
def _newest(written: np.ndarray, ring: int, has_step: np.ndarray) -> np.ndarray:
    """Each environment's newest slot, now marked as holding a step."""
    slots = np.empty_like(written)
    for env in range(len(written)):
        slots[env] = env * ring + (written[env] - 1) % ring
        has_step[slots[env]] = True
    return slots


@jit()
def _claim(written: np.ndarray, ring: int, has_step: np.ndarray, envs: np.ndarray) -> np.ndarray:
    """The next slot of each of `envs`, now marked as holding no step."""
    slots = np.empty_like(envs)
    for index, env in enumerate(envs):
        slots[index] = env * ring + written[env] % ring
        has_step[slots[index]] = False
        written[env] += 1
    return slots


@jit()
def _latest(
    written: np.ndarray, ring: int, envs: np.ndarray, steps: np.ndarray, skips: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slots of the stretches, end to end, and which of them holds a stretch's last state."""
    slots = np.empty(steps.sum() + len(envs), np.int64)
    last, index = np.zeros(len(slots), np.bool_), 0
    for row, env in enumerate(envs):
        for back in range(steps[row], -1, -1):
            slots[index] = env * ring + (written[env] - 1 - skips[row] - back) % ring
            index += 1
        last[index - 1] = True
    return slots, last


@jit()
def _first_slots(written: np.ndarray, ring: int, draws: np.ndarray) -> np.ndarray:
    """From pairs of draws in [0, 1): an environment, and one of its filled slots."""
    slots = np.empty(len(draws), np.int64)
    for index in range(len(draws)):
        env = int(draws[index, 0] * len(written))
        slots[index] = env * ring + int(draws[index, 1] * min(written[env], ring))
    return slots


@jit()
def _windows(
    written: np.ndarray,
    ring: int,
    has_step: np.ndarray,
    terminated: np.ndarray,
    firsts: np.ndarray,
    length: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slots of the windows that begin at `firsts`, with their `valid` and `trace_ends`."""
    slots = np.empty((length + 1, len(firsts)), np.int64)
    valid = np.empty((length, len(firsts)), np.bool_)
    trace_ends = np.empty_like(valid)
    for b, first in enumerate(firsts):
        env, position = divmod(first, ring)
        for t in range(length + 1):
            slots[t, b] = env * ring + (position + t) % min(written[env], ring)
        for t in range(length):
            valid[t, b] = has_step[slots[t, b]]
            goes_on = valid[t, b] and has_step[slots[t + 1, b]]
            trace_ends[t, b] = terminated[slots[t, b]] or not goes_on
    return slots, valid, trace_ends

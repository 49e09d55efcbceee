"""The trajectory buffer: one ring of slots per environment, sampled in windows."""

from typing import Any, NamedTuple

import numpy as np

from qbeta_torch.learning.balance import CANDIDATES, Balancer
from qbeta_torch.learning.states import States

# Arrays with one row per environment, by name:
#   option, reward, terminated
#   option_ended   ζ stopped the option in the state arrived in
#   segment_end    the segment stops here, for that reason or any other
#   ratio          [options], ρ, when all options are trained
Steps = dict[str, np.ndarray]


class Windows(NamedTuple):
    states: States  # [T + 1, B, …]; step t leads from row t to row t + 1
    steps: Steps  # [T, B, …]
    valid: np.ndarray  # [T, B]: the row holds a step
    chain_ends: np.ndarray  # [T, B]: the next row does not continue this episode


class TrajectoryBuffer:
    """A slot holds a state and the step that left it, so each observation is stored once.

    Two kinds of slot hold a state and no step: an environment's newest, and the final state of
    an episode cut by its time limit. They are bootstrapped from and never trained. Because they
    stop every trace, a window may start at any slot and wrap around its ring, which gives every
    step the same chance of being trained.
    """

    def __init__(self, capacity: int, first_states: States, example_steps: Steps) -> None:
        envs = len(example_steps["option"])
        self._length = _ring_length(capacity, envs)
        self._states = _allocate(first_states, envs * self._length)
        self._steps = _allocate(example_steps, envs * self._length)
        self._has_step = np.zeros(envs * self._length, bool)
        self._ring_starts = np.arange(envs) * self._length
        self._written = np.zeros(envs, np.int64)
        self.add_states(first_states)

    @staticmethod
    def bytes_needed(capacity: int, first_states: States, example_steps: Steps) -> int:
        envs = len(example_steps["option"])
        slot = 1 + sum(array[:1].nbytes for array in (first_states | example_steps).values())
        return slot * envs * _ring_length(capacity, envs)

    def add_steps(self, steps: Steps) -> None:
        """Record the step out of each environment's newest state. `add_states` must follow."""
        slots = self._ring_starts + (self._written - 1) % self._length
        for name, array in self._steps.items():
            array[slots] = steps[name]
        self._has_step[slots] = True

    def add_states(self, states: States, envs: np.ndarray | slice = slice(None)) -> None:
        """Append a state to each of `envs`. Terminal states are left out: nothing reads them."""
        slots = self._ring_starts[envs] + self._written[envs] % self._length
        for name, array in self._states.items():
            array[slots] = states[name]
        self._has_step[slots] = False
        self._written[envs] += 1

    def sample(
        self, windows: int, length: int, rng: np.random.Generator, balancer: Balancer | None = None
    ) -> Windows:
        envs = rng.integers(len(self._written), size=windows * (CANDIDATES if balancer else 1))
        filled = np.minimum(self._written[envs], self._length)
        firsts = rng.integers(filled)
        if balancer:
            slots = self._ring_starts[envs] + firsts
            # Images are left out: hardly any two fall in one cell.
            parts = [
                a[slots] for n, a in self._states.items() if n.startswith("part") and a.ndim == 2
            ]
            kept = balancer.choose(parts, self._steps["option"][slots], windows, rng)
            envs, filled, firsts = envs[kept], filled[kept], firsts[kept]
        positions = (firsts + np.arange(length + 1)[:, None]) % filled
        slots = self._ring_starts[envs] + positions
        steps = {name: array.take(slots[:-1], 0) for name, array in self._steps.items()}
        has_step = self._has_step[slots]
        return Windows(
            states={name: array.take(slots, 0) for name, array in self._states.items()},
            steps=steps,
            valid=has_step[:-1],
            chain_ends=steps["terminated"] | ~has_step[1:] | ~has_step[:-1],
        )

    def state_dict(self) -> dict[str, Any]:
        used = self._used_slots()
        return {"written": self._written} | {name: a[used] for name, a in self._arrays().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._written[:] = state["written"]
        used = self._used_slots()
        for name, array in self._arrays().items():
            array[used] = state[name]

    def _arrays(self) -> dict[str, np.ndarray]:
        return self._states | self._steps | {"has_step": self._has_step}

    def _used_slots(self) -> np.ndarray | slice:
        if self._written.min() >= self._length:
            return slice(None)  # a view, so that saving a full buffer does not copy it
        return (np.arange(self._length) < self._written[:, None]).ravel()


def _ring_length(capacity: int, envs: int) -> int:
    return -(-capacity // envs) + 1  # one more for the newest state


def _allocate(examples: dict[str, np.ndarray], slots: int) -> dict[str, np.ndarray]:
    return {name: np.zeros((slots, *a.shape[1:]), a.dtype) for name, a in examples.items()}

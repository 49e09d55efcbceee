"""Runs the behaviour policy and fills the buffer."""

from collections import Counter
from typing import Any

import numpy as np
import psutil

from qbeta_torch.agent.behaviour import Behaviour, Moment
from qbeta_torch.agent.policy import NO_OPTION, sample_ends
from qbeta_torch.agent.states import require_finite_rewards
from qbeta_torch.compiling import jit
from qbeta_torch.domains.base import BatchedEnv, StepResult
from qbeta_torch.domains.spaces import take
from qbeta_torch.errors import InputError, brief
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.ratios import option_ratios
from qbeta_torch.replay.records import Steps

MAX_MEMORY_SHARE = 0.45  # resuming holds the buffer twice for a moment


class Collector:
    def __init__(
        self,
        env: BatchedEnv,
        behaviour: Behaviour,
        capacity: int,
        with_ratios: bool,
        max_segment: int | None = None,
    ) -> None:
        self.behaviour = behaviour
        self._env = env
        self._describe = behaviour.context.policy.describe
        self._options = self._describe.options
        self._with_ratios = with_ratios
        self._max_segment = max_segment or 0
        self._rng = behaviour.rng
        self._copies = np.arange(env.size)
        self._running = np.full(env.size, NO_OPTION)
        self._segment_length = np.zeros(env.size, np.int64)
        self._episode_length = np.zeros(env.size, np.int64)
        self._episode_return = np.zeros(env.size)
        self._option_steps = np.zeros(len(self._options), np.int64)
        # Sums over the whole run. Differences between two readings give the logged means.
        self.totals: Counter[str] = Counter()
        env.reset(np.ones(env.size, bool), self._rng)
        self._now = self._moment()
        self.buffer = self._allocate(capacity)

    @property
    def option_steps(self) -> np.ndarray:
        return self._option_steps.copy()

    def step(self, progress: float) -> None:
        """Take one step in every environment."""
        behaviour, running = self.behaviour, self._running
        now = self._now._replace(progress=progress)
        deciding = (running == NO_OPTION).nonzero()[0]
        if len(deciding):
            running[deciding] = self._choose(now, deciding)
        actions, noisy = behaviour.act(now, running)
        ratio = None
        if self._with_ratios:
            ratio = option_ratios(self._options, behaviour, now, running, actions, noisy)

        result = self._env.step(actions)
        require_finite_rewards(result.reward)
        finished, cut = result.finished, result.truncated.nonzero()[0]
        if len(cut):
            final = self._moment(progress, cut)
            final_ends = self._ends(final)
        if np.count_nonzero(finished):
            self._env.reset(finished, self._rng)
        self._now = self._moment(progress)
        option_ended = self._ends(self._now)
        if len(cut):
            option_ended[cut] = final_ends
        segment_end = _end_segments(
            self._segment_length, self._max_segment, option_ended, result.terminated, finished
        )

        reward = result.reward.astype(np.float32)
        self.buffer.add_steps(
            Steps(running, reward, result.terminated, option_ended, segment_end, ratio)
        )
        if len(cut):
            self.buffer.add_states(final.states, cut)
        self.buffer.add_states(self._now.states)
        behaviour.observe(result.reward, finished)
        self._count(result, finished, len(deciding))
        running[segment_end] = NO_OPTION

    def _moment(self, progress: float = 0.0, copies: np.ndarray | None = None) -> Moment:
        observations, masks = self._env.observations, self._env.action_masks
        if copies is not None:
            observations = take(observations, copies)
            masks = None if masks is None else masks[copies]
        states = self._describe(observations, masks)
        return Moment(
            self._copies if copies is None else copies, observations, masks, states, progress
        )

    def _choose(self, now: Moment, rows: np.ndarray) -> np.ndarray:
        chosen = np.asarray(self.behaviour.choose(now, rows))
        fits = chosen.shape == rows.shape and chosen.dtype.kind in "iu"
        if not fits or not _all_can_start(now.can_start, rows, chosen):
            raise InputError(
                f"{type(self.behaviour).__name__}.choose returned {brief(chosen)}. Expected the "
                f"number of an option that can start, for each of the {len(rows)} rows."
            )
        return chosen

    def _ends(self, now: Moment) -> np.ndarray:
        running, age = self._running[now.copies], self._segment_length[now.copies] + 1
        early = np.asarray(self.behaviour.stop_chance(now, running, age), float)
        early = early.reshape(-1, 1) if early.ndim < 2 else early
        size, options = now.can_start.shape
        fits = early.ndim == 2 and early.shape[0] in (1, size) and early.shape[1] in (1, options)
        if not (fits and _are_chances(early)):
            raise InputError(
                f"{type(self.behaviour).__name__}.stop_chance returned {brief(early)}. Expected "
                f"a number from 0 to 1, or an array of shape ({size},) or ({size}, {options})."
            )
        return sample_ends(now.states, running, early, self._rng)

    def _count(self, result: StepResult, finished: np.ndarray, decisions: int) -> None:
        rewards = result.reward if result.task_reward is None else result.task_reward
        episodes, returns, lengths = _tally(
            self._episode_return,
            self._episode_length,
            self._option_steps,
            self._running,
            rewards,
            finished,
        )
        self.totals["steps"] += self._env.size
        self.totals["decisions"] += decisions
        if episodes:
            self.totals.update({"episodes": episodes, "return": returns, "length": lengths})

    def _allocate(self, capacity: int) -> TrajectoryBuffer:
        flags = np.zeros(self._env.size, bool)
        states = self._now.states
        ratio = np.zeros(states.can_start.shape, np.float32) if self._with_ratios else None
        example = Steps(self._running, flags.astype(np.float32), flags, flags, flags, ratio)
        needed = TrajectoryBuffer.bytes_needed(capacity, states, example)
        allowed = MAX_MEMORY_SHARE * psutil.virtual_memory().total
        if needed > allowed:
            raise InputError(
                f"buffer.capacity={capacity} needs {needed / 1e9:,.1f} GB. The limit is "
                f"{MAX_MEMORY_SHARE:.0%} of this machine's memory, which fits "
                f"{int(capacity * allowed / needed):,} steps."
            )
        return TrajectoryBuffer(capacity, states, example)

    def _episode_arrays(self) -> dict[str, np.ndarray]:
        return {
            "running": self._running,
            "segment_length": self._segment_length,
            "episode_length": self._episode_length,
            "episode_return": self._episode_return,
        }

    def state_dict(self) -> dict[str, Any]:
        own = self.behaviour.state_dict()
        return (
            self._episode_arrays()
            | ({"behaviour": own} if own else {})
            | {
                "option_steps": self._option_steps,
                "totals": dict(self.totals),
                "states": self._now.states.by_name(),
                "env": self._env.state_dict(),
                "buffer": self.buffer.state_dict(),
                "rng": self._rng.bit_generator.state,
            }
        )

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Return whether the environments are where they were. If not, new episodes begin."""
        self._option_steps[:] = state["option_steps"]
        self.totals = Counter(state["totals"])
        self.buffer.load_state_dict(state["buffer"])
        self._rng.bit_generator.state = state["rng"]
        if "behaviour" in state:
            self.behaviour.load_state_dict(state["behaviour"])
        self._env.load_state_dict(state["env"])
        self._now = self._moment()
        arrays = self._now.states.by_name()
        if all(np.array_equal(arrays[name], old) for name, old in state["states"].items()):
            for name, array in self._episode_arrays().items():
                array[:] = state[name]
            return True
        self._env.reset(np.ones(self._env.size, bool), self._rng)
        self._now = self._moment()
        self.buffer.add_states(self._now.states)  # the lost episodes end as if by a time limit
        return False


@jit()
def _all_can_start(can_start: np.ndarray, rows: np.ndarray, chosen: np.ndarray) -> bool:
    for index, option in enumerate(chosen):
        if not (0 <= option < can_start.shape[1] and can_start[rows[index], option]):
            return False
    return True


@jit()
def _are_chances(values: np.ndarray) -> bool:
    return bool(((values >= 0) & (values <= 1)).all())


@jit()
def _end_segments(
    lengths: np.ndarray,
    max_length: int,
    option_ended: np.ndarray,
    terminated: np.ndarray,
    finished: np.ndarray,
) -> np.ndarray:
    """Return where segments end. Updates `lengths`; clears `option_ended` in terminal states."""
    ends = np.empty(len(lengths), np.bool_)
    for row in range(len(lengths)):
        option_ended[row] &= not terminated[row]
        ends[row] = option_ended[row] or finished[row] or 0 < max_length <= lengths[row] + 1
        lengths[row] = 0 if ends[row] else lengths[row] + 1
    return ends


@jit()
def _tally(
    returns: np.ndarray,
    lengths: np.ndarray,
    option_steps: np.ndarray,
    running: np.ndarray,
    rewards: np.ndarray,
    finished: np.ndarray,
) -> tuple[int, float, int]:
    """Add a step. Return how many episodes it finished, and their summed returns and lengths."""
    episodes, total_return, total_length = 0, 0.0, 0
    for row in range(len(returns)):
        returns[row] += rewards[row]
        lengths[row] += 1
        option_steps[running[row]] += 1
        if finished[row]:
            episodes += 1
            total_return += returns[row]
            total_length += lengths[row]
            returns[row] = lengths[row] = 0
    return episodes, total_return, total_length

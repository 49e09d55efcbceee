"""Runs the behaviour policy and fills the buffer."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import psutil

from qbeta_torch.agent.behaviour import Behaviour, Moment
from qbeta_torch.agent.memory import Memory
from qbeta_torch.agent.policy import DISCOVERED, NO_OPTION, sample_ends
from qbeta_torch.agent.states import States, require_finite_rewards
from qbeta_torch.compiling import jit
from qbeta_torch.domains.base import BatchedEnv, StepResult
from qbeta_torch.domains.spaces import take
from qbeta_torch.errors import InputError, brief
from qbeta_torch.replay.buffer import TrajectoryBuffer, ring_length
from qbeta_torch.replay.ratios import OptionRatios
from qbeta_torch.replay.records import Steps
from qbeta_torch.replay.successes import Successes

MAX_MEMORY_SHARE = 0.45  # resuming holds the buffer twice for a moment


class Watcher(Protocol):
    """Follows each copy through its episodes, and adds what it knows to the states."""

    def arrive(self, states: States, copies: np.ndarray, fresh: np.ndarray) -> States: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class CollectorSettings:
    capacity: int
    steps: int  # of the whole run
    with_ratios: bool
    max_segment: int | None = None
    with_actions: bool = False  # and their masks, for discovery
    successes: float = 0.0


class Collector:
    now: Moment  # where all copies are

    def __init__(
        self,
        env: BatchedEnv,
        behaviour: Behaviour,
        settings: CollectorSettings,
        counts: Watcher | None = None,
        memory: Memory | None = None,
    ) -> None:
        self.behaviour = behaviour
        self.rewards = behaviour.context.rewards
        self._env, self._settings, self._memory = env, settings, memory
        self._watchers: list[Watcher] = [each for each in (counts, memory) if each]
        self._describe = behaviour.context.policy.describe
        self._ratios = OptionRatios(self._describe.options, behaviour)
        self._rng = behaviour.rng
        self._copies = np.arange(env.size)
        self._running = np.full(env.size, NO_OPTION)
        self._segment_length = np.zeros(env.size, np.int64)
        self._episode_length = np.zeros(env.size, np.int64)
        self._episode_return = np.zeros(env.size)
        self._option_steps = np.zeros(len(self._describe.options), np.int64)
        # Sums over the whole run. Differences between two readings give the logged means.
        self.totals: Counter[str] = Counter(terminations=0)
        self._start_afresh()
        self.buffer = self._allocate()
        self.successes = None
        if settings.successes:
            self.successes = Successes(
                self.buffer, settings.successes, max(settings.capacity // 5, 2)
            )

    @property
    def discovered_steps(self) -> int:
        return self.totals["steps"] - sum(self._option_steps.tolist())

    @property
    def option_steps(self) -> np.ndarray:
        return self._option_steps.copy()

    def step(self, progress: float, meanwhile: Callable[[], None] | None = None) -> None:
        """Take one step in every environment. `meanwhile` finds the buffer as it was before."""
        behaviour, running, settings = self.behaviour, self._running, self._settings
        now = self.now._replace(progress=progress)
        deciding = (running == NO_OPTION).nonzero()[0]
        if len(deciding):
            running[deciding] = self._choose(now, deciding)
        actions, noisy = behaviour.act(now, running)
        known = self._about_actions(now, actions, noisy)

        result = self._env.step_during(actions, meanwhile) if meanwhile else self._env.step(actions)
        require_finite_rewards(result.reward)
        finished, cut = result.finished, result.truncated.nonzero()[0]
        if self._memory:
            self._memory.last_action[:] = actions
        if len(cut):
            final = self._arrive(np.zeros(len(cut), bool), progress, cut)
            final_ends = self._ends(final)
        if np.count_nonzero(finished):
            self._env.reset(finished, self._rng)
        self.now = self._arrive(finished, progress)
        option_ended = self._ends(self.now)
        if len(cut):
            option_ended[cut] = final_ends
        segment_end = _end_segments(
            self._segment_length,
            settings.max_segment or 0,
            option_ended,
            result.terminated,
            finished,
        )

        reward = result.reward.astype(np.float32)
        self.buffer.add_steps(
            Steps(running, reward, result.terminated, option_ended, segment_end, **known)
        )
        if len(cut):
            self.buffer.add_states(final.states, cut)
        self.buffer.add_states(self.now.states)
        behaviour.observe(result.reward, finished)
        self._count(result, finished, len(deciding), progress)
        running[segment_end] = NO_OPTION

    def _about_actions(
        self, now: Moment, actions: np.ndarray, noisy: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the optional fields of `Steps`."""
        known, behaviour = {}, self.behaviour
        if self._settings.with_ratios:
            known["ratio"] = self._ratios(now, self._running, actions, noisy)
        if self._settings.with_actions:
            known["action"] = actions.astype(np.int16)
            # A given option counts as certain of its action, which can only shorten a trace.
            chances = behaviour.probability(now, actions, np.ones(len(actions)))
            known["action_probability"] = chances.astype(np.float32)
        return known

    def _start_afresh(self) -> None:
        everywhere = np.ones(self._env.size, bool)
        self._env.reset(everywhere, self._rng)
        self._stores_masks = self._settings.with_actions and self._env.action_masks is not None
        self.now = self._arrive(everywhere)

    def _arrive(
        self, fresh: np.ndarray, progress: float = 0.0, copies: np.ndarray | None = None
    ) -> Moment:
        observations, masks = self._env.observations, self._env.action_masks
        if copies is None:
            copies = self._copies
        else:
            observations, masks = (
                take(observations, copies),
                None if masks is None else masks[copies],
            )
        states = self._describe(observations, masks)
        if self._stores_masks:
            states = states._replace(action_mask=masks)
        for watcher in self._watchers:
            states = watcher.arrive(states, copies, fresh)
        return Moment(copies, observations, masks, states, progress)

    def _choose(self, now: Moment, rows: np.ndarray) -> np.ndarray:
        chosen = np.asarray(self.behaviour.choose(now, rows))
        fits = chosen.shape == rows.shape and chosen.dtype.kind in "iu"
        if not fits or not _all_can_start(now.can_start, rows, chosen, self._settings.with_actions):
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

    def _count(
        self, result: StepResult, finished: np.ndarray, decisions: int, progress: float
    ) -> None:
        self.totals["steps"] += self._env.size
        self.totals["decisions"] += decisions
        self.rewards.observe(result.reward, result.terminated, self.totals["steps"])
        if self.successes and len(envs := (self.rewards.succeeded & finished).nonzero()[0]):
            lengths = self._episode_length[envs] + 1
            self.successes.add(envs, lengths, result.truncated[envs], progress)
            self.rewards.succeeded[envs] = False
        rewards = result.reward if result.task_reward is None else result.task_reward
        episodes, returns, steps = _tally(
            self._episode_return,
            self._episode_length,
            self._option_steps,
            self._running,
            rewards,
            finished,
        )
        if episodes:
            self.totals.update({"episodes": episodes, "return": returns, "length": steps})
            self.totals["terminations"] += int(np.count_nonzero(result.terminated))

    def _allocate(self) -> TrajectoryBuffer:
        capacity, steps, states = self._settings.capacity, self._settings.steps, self.now.states
        flags = np.zeros(self._env.size, bool)
        numbers = flags.astype(np.float32)
        example = Steps(self._running, numbers, flags, flags, flags)
        if self._settings.with_ratios:
            example = example._replace(ratio=np.zeros(states.can_start.shape, np.float32))
        if self._settings.with_actions:
            example = example._replace(action=flags.astype(np.int16), action_probability=numbers)
        parts = self._describe.layout.parts
        per_step = TrajectoryBuffer.bytes_per_step(states, example, parts)
        needed = per_step * min(capacity, steps)
        allowed = MAX_MEMORY_SHARE * psutil.virtual_memory().total
        if needed > allowed:
            raise InputError(
                f"buffer.capacity={capacity} needs {needed / 1e9:,.1f} GB. The limit is "
                f"{MAX_MEMORY_SHARE:.0%} of this machine's memory, which fits "
                f"{int(allowed / per_step):,} steps."
            )
        return TrajectoryBuffer(
            ring_length(capacity, self._env.size, steps), states, example, parts
        )

    def _episode_arrays(self) -> dict[str, np.ndarray]:
        return {
            "running": self._running,
            "segment_length": self._segment_length,
            "episode_length": self._episode_length,
            "episode_return": self._episode_return,
        }

    def _parts_with_state(self) -> dict[str, Any]:
        parts = {"behaviour": self.behaviour, "rewards": self.rewards, "successes": self.successes}
        parts |= {type(watcher).__name__: watcher for watcher in self._watchers}
        return {name: part for name, part in parts.items() if part}

    def state_dict(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts_with_state().items()}
        return (
            self._episode_arrays()
            | parts
            | {
                "option_steps": self._option_steps,
                "totals": dict(self.totals),
                "states": self.now.states.by_name(),
                "env": self._env.state_dict(),
                "buffer": self.buffer.state_dict(),
                "rng": self._rng.bit_generator.state,
            }
        )

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Return whether the environments are where they were. If not, new episodes begin."""
        self._option_steps[:] = state["option_steps"]
        self.totals = Counter(state["totals"])
        if "terminations" not in self.totals:  # format 1 did not count them
            self.totals["terminations"] = self.totals["episodes"]
        self.buffer.load_state_dict(state["buffer"])
        self._rng.bit_generator.state = state["rng"]
        self.rewards.first_signal = 0  # for format 1, which has none of these parts
        for name, part in self._parts_with_state().items():
            if name in state:
                part.load_state_dict(state[name])
        if same_engine := state["env"].keys() == self._env.state_dict().keys():
            self._env.load_state_dict(state["env"])
        observations, masks = self._env.observations, self._env.action_masks
        found = self._describe(observations, masks).by_name()
        if same_engine and all(np.array_equal(found[key], state["states"][key]) for key in found):
            for name, array in self._episode_arrays().items():
                array[:] = state[name]
            self.now = Moment(
                self._copies, observations, masks, States.from_names(state["states"]), 0.0
            )
            return True
        self._start_afresh()
        self.rewards.succeeded[:] = False
        self.buffer.add_states(self.now.states)  # the lost episodes end as if by a time limit
        return False


@jit()
def _all_can_start(
    can_start: np.ndarray, rows: np.ndarray, chosen: np.ndarray, discovers: bool
) -> bool:
    for index, option in enumerate(chosen):
        if discovers and option == DISCOVERED:
            continue
        if not (0 <= option < can_start.shape[1] and can_start[rows[index], option]):
            return False
    return True


@jit()
def _are_chances(values: np.ndarray) -> bool:
    inside = True
    for value in values.flat:
        inside &= 0 <= value <= 1
    return inside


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
        if running[row] >= 0:
            option_steps[running[row]] += 1
        if finished[row]:
            episodes += 1
            total_return += returns[row]
            total_length += lengths[row]
            returns[row] = lengths[row] = 0
    return episodes, total_return, total_length

"""Runs the behaviour policy and fills the buffer."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import psutil

from qbeta_torch.domains.base import BatchedEnv, Outcome
from qbeta_torch.domains.spaces import Observations, take
from qbeta_torch.errors import InputError, RunError
from qbeta_torch.learning.agent import NO_OPTION, Policy, sample_ends
from qbeta_torch.learning.buffer import Steps, TrajectoryBuffer
from qbeta_torch.learning.states import States, first_not_finite
from qbeta_torch.learning.terminations import EarlyStop, Ramp, early_stop

MAX_MEMORY_SHARE = 0.45  # resuming holds the buffer twice for a moment


@dataclass(frozen=True)
class Behaviour:
    zeta: EarlyStop
    epsilon: Ramp
    epsilon_opt: float
    max_segment: int | None = None


class Collector:
    def __init__(
        self,
        env: BatchedEnv,
        policy: Policy,
        behaviour: Behaviour,
        capacity: int,
        with_ratios: bool,
        rng: np.random.Generator,
    ) -> None:
        self._env = env
        self._policy = policy
        self._options = policy.describe.options
        self._behaviour = behaviour
        self._with_ratios = with_ratios
        self._rng = rng
        self._rows = np.arange(env.size)
        self._running = np.full(env.size, NO_OPTION)
        self._segment_length = np.zeros(env.size, np.int64)
        self._episode_length = np.zeros(env.size, np.int64)
        self._episode_return = np.zeros(env.size)
        self._option_steps = np.zeros(len(self._options), np.int64)
        # Sums over the whole run. Differences between two readings give the logged means.
        self.totals: Counter[str] = Counter()
        env.reset(np.ones(env.size, bool), rng)
        self._look()
        self.buffer = self._allocate(capacity)

    @property
    def option_steps(self) -> np.ndarray:
        return self._option_steps.copy()

    def step(self, progress: float) -> None:
        """Take one step in every environment."""
        behaviour, running = self._behaviour, self._running
        deciding = (running == NO_OPTION).nonzero()[0]
        epsilon = behaviour.epsilon.at(progress)
        running[deciding] = self._policy.choose(self._states, deciding, epsilon, self._rng, head=0)
        actions, noisy = self._policy.act(
            self._observations, self._env.action_masks, running, behaviour.epsilon_opt, self._rng
        )
        steps = {"ratio": self._ratios(actions, noisy)} if self._with_ratios else {}

        outcome = self._env.step(actions)
        require_finite_rewards(outcome.reward)
        finished, cut = outcome.finished, outcome.truncated.nonzero()[0]
        if len(cut):
            final_observations, masks = take(self._env.observations, cut), self._env.action_masks
            final = self._policy.describe(final_observations, None if masks is None else masks[cut])
            final_ends = self._ends(final, final_observations, running[cut], progress)
        if np.count_nonzero(finished):
            self._env.reset(finished, self._rng)
        self._look()
        option_ended = self._ends(self._states, self._observations, running, progress)
        if len(cut):
            option_ended[cut] = final_ends
        segment_end = _end_segments(
            self._segment_length,
            behaviour.max_segment or 0,
            option_ended,
            outcome.terminated,
            finished,
        )

        self.buffer.add_steps(steps | self._steps(outcome, option_ended, segment_end))
        if len(cut):
            self.buffer.add_states(final, cut)
        self.buffer.add_states(self._states)
        self._count(outcome.reward, finished, len(deciding))
        running[segment_end] = NO_OPTION

    def _look(self) -> None:
        self._observations = self._env.observations
        self._states = self._policy.describe(self._observations, self._env.action_masks)

    def _ends(
        self, states: States, observations: Observations, running: np.ndarray, progress: float
    ) -> np.ndarray:
        early = early_stop(self._behaviour.zeta, observations, progress)
        return sample_ends(states, running, early, self._rng)

    def _steps(self, outcome: Outcome, option_ended: np.ndarray, segment_end: np.ndarray) -> Steps:
        return {
            "option": self._running,
            "reward": outcome.reward.astype(np.float32),
            "terminated": outcome.terminated,
            "option_ended": option_ended,
            "segment_end": segment_end,
        }

    def _ratios(self, actions: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        """ρ for every option: how much this step says about it."""
        own = (self._rows, self._running)
        reports = self._options.reports_policy
        ratios = np.zeros(self._states["can_start"].shape, np.float32)
        if reports.any():
            ratios = self._options.policies(self._observations)[self._rows, :, actions]
            stochastic = reports & ~self._options.deterministic
            if stochastic.any():
                masks, epsilon = self._env.action_masks, self._behaviour.epsilon_opt
                noise = 1 / self._policy.actions.count
                if masks is not None:
                    noise = masks[self._rows, actions] / masks.sum(1)
                behaviour = (1 - epsilon) * ratios[own] + epsilon * noise
                known = reports[self._running] & (behaviour > 0)
                ratios[:, stochastic] /= np.where(known, behaviour, np.inf)[:, None]
                # ρ = 0 means untrained, but these zeros belong to the average that ρ stands for.
                ratios[np.outer(known, stochastic) & (ratios == 0)] = 1e-20
        # An option with an unknown policy learns from the actions that it chose itself.
        ratios[own] = np.where(reports[self._running], ratios[own], ~noisy)
        relevant = self._states["can_start"] | (self._states["end_probability"] < 1)
        relevant[own] = True
        return ratios * relevant

    def _count(self, rewards: np.ndarray, finished: np.ndarray, decisions: int) -> None:
        totals, ongoing = self.totals, (self._episode_return, self._episode_length)
        episodes, returns, lengths = _tally(
            *ongoing, self._option_steps, self._running, rewards, finished
        )
        totals["steps"] += self._env.size
        totals["decisions"] += decisions
        if episodes:
            totals.update({"episodes": episodes, "return": returns, "length": lengths})

    def _allocate(self, capacity: int) -> TrajectoryBuffer:
        flags = np.zeros(self._env.size, bool)
        example = self._steps(Outcome(np.zeros(self._env.size), flags, flags), flags, flags)
        if self._with_ratios:
            example["ratio"] = np.zeros(self._states["can_start"].shape, np.float32)
        needed = TrajectoryBuffer.bytes_needed(capacity, self._states, example)
        allowed = MAX_MEMORY_SHARE * psutil.virtual_memory().total
        if needed > allowed:
            raise InputError(
                f"buffer.capacity={capacity} needs {needed / 1e9:,.1f} GB. The limit is "
                f"{MAX_MEMORY_SHARE:.0%} of this machine's memory, which fits "
                f"{int(capacity * allowed / needed):,} steps."
            )
        return TrajectoryBuffer(capacity, self._states, example)

    def _episode_arrays(self) -> dict[str, np.ndarray]:
        return {
            "running": self._running,
            "segment_length": self._segment_length,
            "episode_length": self._episode_length,
            "episode_return": self._episode_return,
        }

    def state_dict(self) -> dict[str, Any]:
        return self._episode_arrays() | {
            "option_steps": self._option_steps,
            "totals": dict(self.totals),
            "states": self._states,
            "env": self._env.state_dict(),
            "buffer": self.buffer.state_dict(),
            "rng": self._rng.bit_generator.state,
        }

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Return whether the environments are where they were. If not, new episodes begin."""
        self._option_steps[:] = state["option_steps"]
        self.totals = Counter(state["totals"])
        self.buffer.load_state_dict(state["buffer"])
        self._rng.bit_generator.state = state["rng"]
        self._env.load_state_dict(state["env"])
        self._look()
        if all(np.array_equal(self._states[name], old) for name, old in state["states"].items()):
            for name, array in self._episode_arrays().items():
                array[:] = state[name]
            return True
        self._env.reset(np.ones(self._env.size, bool), self._rng)
        self._look()
        self.buffer.add_states(self._states)  # the lost episodes end as if by a time limit
        return False


def require_finite_rewards(rewards: np.ndarray) -> None:
    if (row := first_not_finite(rewards)) >= 0:
        raise RunError(f"The environment gave a reward that is not finite: {rewards[row]}.")


@numba.njit(cache=True)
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


@numba.njit(cache=True)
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

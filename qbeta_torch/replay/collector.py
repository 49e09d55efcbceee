"""Runs the behaviour rule and fills the buffer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qbeta_torch.agent.behaviour import Behaviour, Moment
from qbeta_torch.agent.choices import GUIDED, NO_OPTION, status
from qbeta_torch.agent.memory import Recall
from qbeta_torch.agent.states import States, require_finite_rewards
from qbeta_torch.domains.interface import BatchedEnv, StepResult
from qbeta_torch.domains.spaces import take
from qbeta_torch.replay.guiding import Guiding
from qbeta_torch.replay.hindsight import Hindsight
from qbeta_torch.replay.ratios import OptionRatios
from qbeta_torch.replay.records import Steps
from qbeta_torch.replay.restarts import Restarts
from qbeta_torch.replay.sizing import new_buffer
from qbeta_torch.replay.standing import Standing
from qbeta_torch.replay.successes import Successes
from qbeta_torch.replay.tally import Tally


class Watcher(Protocol):
    """Follows each environment through its episodes, and adds what it knows to the states."""

    def arrive(self, states: States, envs: np.ndarray, fresh: np.ndarray) -> States: ...


@dataclass(frozen=True)
class CollectorSettings:
    """What is stored, and how much."""

    capacity: int
    steps: int  # of the whole run
    with_ratios: bool
    restarts: Restarts
    max_segment: int | None = None
    with_actions: bool = False  # and their masks, for learning action values
    exact_chances: bool = False  # of the actions, where the options that took them will change
    with_advice: bool = False  # of a guide or of logs
    successes: float = 0.0


class Collector:
    """Steps a batch of environments. `now` is where they are."""

    now: Moment
    # These are given once the buffer exists.
    guiding: Guiding | None = None
    hindsight: Hindsight | None = None

    def __init__(
        self,
        env: BatchedEnv,
        behaviour: Behaviour,
        settings: CollectorSettings,
        visits: Watcher | None = None,
        memory: Recall | None = None,
    ) -> None:
        self.behaviour, self.rewards = behaviour, behaviour.context.rewards
        self.visits, self._memory = visits, memory
        self.env, self._settings, self._rng = env, settings, behaviour.rng
        self._policy = policy = behaviour.context.policy
        self._ratios = OptionRatios(policy.options, behaviour)
        self._envs = np.arange(env.size)
        self._running = np.full((env.size, *policy.choices.shape), NO_OPTION)
        self._segment_length = np.zeros(env.size, np.int64)
        self.tally = Tally(env.size, len(policy.options))
        self.standing = Standing(env.size)
        self._in_step = False  # after an error, it tells that the episodes cannot go on
        self._start_afresh()
        parts = policy.describe.layout.parts
        self.buffer = new_buffer(
            settings.capacity, settings.steps, self.now.states, self._example_steps(), parts
        )
        self.successes = None
        if settings.successes:
            capacity = max(settings.capacity // 5, 2)
            self.successes = Successes(
                self.buffer, settings.successes, capacity, env.size, self.rewards
            )

    def step(self, progress: float) -> None:
        """Take one step in every environment."""
        behaviour, running, self._in_step = self.behaviour, self._running, True
        now = self.now._replace(progress=progress)
        if len(deciding := (status(running) == NO_OPTION).nonzero()[0]):
            running[deciding] = behaviour.choose(now, deciding)
        actions, noisy = behaviour.act(now, running)
        known = self._advised(now, actions) if self.guiding else {}
        known |= self._about_actions(now, actions, noisy)

        result = self.env.step(actions)
        require_finite_rewards(result.reward)
        early = self._cut_early(progress) & ~result.finished
        finished = result.finished | early
        # The values look past a time limit, and hindsight past an end, so those states are kept.
        kept = finished if self.hindsight else result.truncated | early
        cut = kept.nonzero()[0]
        if self.hindsight:
            arrived = self._policy.describe.parts(self.env.observations)
            self.hindsight.check(arrived, result.reward, result.terminated)
        if self._memory:
            self._memory.last_action[:] = actions
        if len(cut):
            final = self._arrive(np.zeros(len(cut), bool), progress, cut)
            final_ends = self._ends(final)
        if np.count_nonzero(finished):
            self.env.reset(finished, self._rng)
        self.now = self._arrive(finished, progress)
        option_ended = self._ends(self.now)
        if len(cut):
            option_ended[cut] = final_ends
        option_ended &= ~result.terminated
        self._segment_length += 1
        segment_end = option_ended | finished | (status(running) == GUIDED)
        if self._settings.max_segment:
            segment_end |= self._segment_length >= self._settings.max_segment

        option, reward = status(running), result.reward.astype(np.float32)
        self.buffer.add_steps(
            Steps(option, reward, result.terminated, option_ended, segment_end, **known)
        )
        if len(cut):
            self.buffer.add_states(final.states, cut)
        self.buffer.add_states(self.now.states)
        behaviour.observe(result.reward, finished)
        if self.successes:
            self.successes.observe(result, self.tally.episode_length + 1, kept, progress)
        if self._settings.with_advice:
            self._rank_episodes(result, progress)
        self.tally.add(result, option, deciding)
        if early.any():
            self._forget_episodes(early.nonzero()[0])
        self.rewards.observe(result.reward, result.terminated, self.tally.totals["steps"])
        running[segment_end], self._segment_length[segment_end] = NO_OPTION, 0
        self._in_step = False

    def _advised(self, now: Moment, actions: np.ndarray) -> dict[str, np.ndarray]:
        """Put the guide's actions in the place of others where it leads, and return its advice."""
        assert self.guiding
        advised, asked, leads = self.guiding.advise(now, self.tally.episode_length)
        actions[leads], self._running[leads] = advised[leads], GUIDED
        advice = self._policy.advice(now.observations, now.action_masks, advised)
        return {"advice": advice, "imitation": asked.astype(np.float32)}

    def _rank_episodes(self, result: StepResult, progress: float) -> None:
        envs, tally = result.finished.nonzero()[0], self.tally
        paid = result.reward if result.task_reward is None else result.task_reward
        returns = (tally.episode_return + paid)[envs]
        # Where long episodes are cut, those that end are no fair sample.
        alone = np.isinf(self._settings.restarts.limits(progress, self.rewards.density))[envs]
        if self.guiding:
            self.guiding.finished(envs, returns, tally.episode_length[envs] + 1)
            alone &= self.guiding.turns[envs] == 0
        self.standing.add(envs[alone], returns[alone])

    def _cut_early(self, progress: float) -> np.ndarray:
        restarts, lengths = self._settings.restarts, self.tally.episode_length
        first = restarts.first(self.tally.totals["steps"] // self.env.size, lengths)
        if not restarts.horizon:
            return first
        over = lengths + 1 >= restarts.limits(progress, self.rewards.density)
        return np.asarray(first | (over & (self.guiding.turns == 0) if self.guiding else over))

    def _forget_episodes(self, envs: np.ndarray) -> None:
        """An episode that did not run its course counts in no return, and is no success."""
        self.tally.forget_episodes(envs)
        if self.successes:
            self.successes.forget_episodes(envs)

    def _about_actions(
        self, now: Moment, actions: np.ndarray, noisy: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the optional fields of `Steps`."""
        known = {}
        if self._settings.with_ratios:
            known["ratio"] = self._ratios(now, self._running, actions, noisy)
        if self._settings.with_actions:
            known["action"] = self._policy.actions.stored(actions)
            # A given option counts as certain of its action, which can only shorten a trace.
            of_option = np.ones(len(actions))
            if self._settings.exact_chances:
                chances = self._policy.options.chances(now.observations, now.action_masks, actions)
                of_option = chances[self._envs, self._running.clip(0)]
            chances = self.behaviour.probability(now, actions, of_option)
            guided = status(self._running) == GUIDED
            known["action_probability"] = np.where(guided, 1, chances).astype(np.float32)
        return known

    def _example_steps(self) -> Steps:
        flags, numbers = np.zeros(self.env.size, bool), np.zeros(self.env.size, np.float32)
        example = Steps(status(self._running), numbers, flags, flags, flags)
        if self._settings.with_ratios:
            example = example._replace(ratio=np.zeros(self.now.can_start.shape, np.float32))
        if self._settings.with_actions:
            actions = self._policy.actions.stored(self._policy.actions.empty(self.env.size))
            example = example._replace(action=actions, action_probability=numbers)
        if self._settings.with_advice:
            anything = self._policy.actions.empty(self.env.size)
            advice = self._policy.advice(self.now.observations, self.now.action_masks, anything)
            example = example._replace(advice=advice, imitation=numbers)
        return example

    def _start_afresh(self) -> None:
        everywhere = np.ones(self.env.size, bool)
        self.env.reset(everywhere, self._rng)
        self._stores_masks = self._settings.with_actions and self.env.action_masks is not None
        self.now = self._arrive(everywhere)

    def _arrive(
        self, fresh: np.ndarray, progress: float = 0.0, envs: np.ndarray | None = None
    ) -> Moment:
        observations, masks = self.env.observations, self.env.action_masks
        if envs is None:
            envs = self._envs
        else:
            observations, masks = take(observations, envs), None if masks is None else masks[envs]
        states = self._policy.arrive(observations, masks, self._rng)
        if self._stores_masks:
            states = states._replace(action_mask=masks)
        for watcher in (self.visits, self._memory):
            states = watcher.arrive(states, envs, fresh) if watcher else states
        return Moment(envs, observations, masks, states, progress)

    def _ends(self, now: Moment) -> np.ndarray:
        running, age = self._running[now.copies], self._segment_length[now.copies] + 1
        early = self.behaviour.stop_chance(now, running, age)
        return self._policy.sample_ends(now.states, running, early, self._rng)

    @contextmanager
    def released(self, reopen: Callable[[], BatchedEnv]) -> Iterator[None]:
        """Close the environments for a while, and then take up their episodes where that works."""
        state = self.env.state_dict()
        self.env.close()
        self._in_step = True
        yield
        self.env = reopen()
        self._take_up(state, self.now.states)

    def _parts_with_state(self) -> dict[str, Any]:
        names: tuple[str, ...] = (
            "behaviour",
            "rewards",
            "successes",
            "tally",
            "buffer",
            "visits",
            "_memory",
        )
        names += ("standing", "guiding", "hindsight")
        return {name.lstrip("_"): part for name in names if (part := getattr(self, name))}

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts_with_state().items()} | {
            "running": self._running,
            "segment_length": self._segment_length,
            "states": self.now.states.by_name(),
            "env": {} if self._in_step else self.env.state_dict(),
            "rng": self._rng.bit_generator.state,
        }

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Return whether the environments are where they were. If not, new episodes begin.

        A part that has no state there starts afresh.
        """
        self._rng.bit_generator.state = state["rng"]
        for name, part in self._parts_with_state().items():
            if name in state:
                part.load_state_dict(state[name])
        self._running[:], self._segment_length[:] = state["running"], state["segment_length"]
        return self._take_up(state["env"], States.from_names(state["states"]))

    def _take_up(self, env_state: dict[str, Any], states: States) -> bool:
        if same_engine := env_state.keys() == self.env.state_dict().keys():
            self.env.load_state_dict(env_state)
            observations, masks = self.env.observations, self.env.action_masks
            found, stored = self._policy.describe(observations, masks).by_name(), states.by_name()
        if same_engine and all(np.array_equal(found[key], stored[key]) for key in found):
            self.now, self._in_step = Moment(self._envs, observations, masks, states, 0.0), False
            return True
        self._running[:], self._segment_length[:], self._in_step = NO_OPTION, 0, False
        self._start_afresh()
        self._forget_episodes(self._envs)
        self.buffer.add_states(self.now.states)  # the lost episodes end as if by a time limit
        return False

"""The agent as users see it."""

from dataclasses import replace
from typing import Any

import numpy as np

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.choices import NO_OPTION
from qbeta_torch.domains.conventions import MASK, observes_mask, playable
from qbeta_torch.domains.spaces import Observations, batch_size, take
from qbeta_torch.errors import InputError, brief


class Agent:
    """A trained agent. Get one from `qbeta_torch.train` or `qbeta_torch.load`."""

    def __init__(self, actor: Actor) -> None:
        self._actor = actor
        self._policy = actor.policy
        self._layout = actor.policy.describe.layout
        self._began = False  # the last call of `predict` was not given a state

    @property
    def option_names(self) -> list[str]:
        return self._actor.option_names

    def seed(self, seed: int) -> None:
        """Restart the generator that `predict` draws from. It starts with seed 0."""
        self._actor.rng = np.random.default_rng(seed)

    def seeded(self, seed: int) -> "Agent":
        """Return an agent with the same networks, and a generator of its own."""
        return Agent(replace(self._actor, rng=np.random.default_rng(seed)))

    def q_values(
        self, observations: Any, beta: float | None = None, actions: Any = None
    ) -> np.ndarray:
        """Return [N, options] values in reward units, for the run's β or one of its extra ones.

        A single observation counts as a batch of one. An option's value means nothing where the
        option never runs, so mask with `can_start` before taking a maximum. Factored actions give
        [N, dimensions, levels]: a joint action is worth its levels' mean.

        With `actions`, return [N]: the value of taking each, and then following the agent.
        """
        actor = self._actor
        head = actor.head if beta is None else actor.head_for(beta)
        if head is None:
            raise InputError(f"beta={beta} was not learned. This agent has {actor.learned_text()}.")
        batch, single = self._layout.as_batch(observations)
        states = actor.first_states(batch)
        if actions is None:
            return self._policy.choices.grouped(self._policy.values(states)[:, head])
        taken = self._policy.actions.from_batch([actions] if single else actions, batch_size(batch))
        return self._policy.values_of(states, taken, head)

    def can_start(self, observations: Any, action_masks: Any = None) -> np.ndarray:
        """Return [N, options] flags: the initiation sets."""
        batch, _ = self._layout.as_batch(observations)
        self._layout.split(batch)  # refuses states that options cannot look up
        flags = self._policy.options.status(batch, self._masks(action_masks, batch))[0]
        return self._policy.choices.grouped(flags)

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Return actions and the state to pass next time, as in Stable-Baselines3.

        `state[0]` holds the running options, and the rest any memory.
        An agent that needs it refuses to go on without, except where `episode_start` is true. β is
        sampled either way; `deterministic=False` adds the final ε and ε_opt of training.
        """
        batch, single = self._layout.as_batch(observation)
        self._require_state(state, episode_start)
        size = batch_size(batch)
        running = self._actor.no_options(size)
        given = running if state is None else np.asarray(state[0])
        alternatives = self._policy.choices.grouped(self._policy.choices.exists()).shape[-1]
        if given.size != running.size or ((given < NO_OPTION) | (given >= alternatives)).any():
            raise InputError(f"state={brief(state)} is not from a call with {size} observations.")
        running[:] = given.reshape(running.shape)
        if episode_start is not None:
            starts = np.asarray(episode_start, bool).ravel()
            if len(starts) not in (1, size):
                raise InputError(f"episode_start has {len(starts)} flags for {size} observations.")
            running[np.broadcast_to(starts, size)] = NO_OPTION
        masks = self._masks(action_masks, batch)
        memory = self._actor.new_memory(size)
        remembered = memory.state_dict() if memory else {}
        if memory and state is not None:
            if len(state) != 1 + len(remembered):
                raise InputError("state lacks this agent's memory. Pass what predict returned.")
            memory.load_state_dict(dict(zip(remembered, state[1:], strict=True)))
        chosen, _ = self._actor.step(batch, masks, running, memory, explore=not deterministic)
        actions = self._policy.actions.to_env(chosen)
        return take(actions, 0) if single else actions, (running, *remembered.values())

    def _require_state(self, state: Any, episode_start: Any) -> None:
        """An episode may begin with no state, so only a second such call shows the mistake."""
        again, self._began = self._began, state is None and episode_start is None
        goes_on = (again and self._began) or (
            episode_start is not None and not np.all(episode_start)
        )
        if state is None and goes_on and self._actor.carries_state:
            self._began = False
            raise InputError(
                "This agent carries its memory or its running option from step to step, so write "
                "action, state = agent.predict(observation, state). For the first observation of "
                "an episode, pass episode_start=True."
            )

    def _masks(self, action_masks: Any, batch: Observations) -> np.ndarray | None:
        joined = self._actor.joined_masks
        if action_masks is None and observes_mask(self._layout.space):
            action_masks, joined = batch[MASK], True
        if action_masks is None:
            return None
        size, actions = batch_size(batch), self._policy.actions
        if isinstance(action_masks, dict | tuple) and () not in actions.columns.leaves:
            action_masks, joined = actions.columns.flags(action_masks, size), True
        elif isinstance(action_masks, tuple) and np.ndim(action_masks[0]):  # one for each axis
            action_masks, joined = (
                np.hstack([np.reshape(axis, (size, -1)) for axis in action_masks]),
                True,
            )
        masks = np.atleast_2d(np.asarray(action_masks, bool))
        if len(masks) != size:
            raise InputError(
                f"action_masks has shape {masks.shape}. Expected {(size, actions.width)}."
            )
        return np.array([playable(actions.mask(m, "action_masks", joined), actions) for m in masks])

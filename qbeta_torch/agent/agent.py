"""The agent as users see it."""

from typing import Any

import numpy as np

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.choices import NO_OPTION
from qbeta_torch.domains.conventions import MASK, observes_mask
from qbeta_torch.domains.spaces import Observations, batch_size, take
from qbeta_torch.errors import InputError, brief


class Agent:
    """A trained agent. Get one from `qbeta_torch.train` or `qbeta_torch.load`."""

    def __init__(self, actor: Actor) -> None:
        self._actor = actor
        self._policy = actor.policy
        self._layout = actor.policy.describe.layout

    @property
    def option_names(self) -> list[str]:
        return self._actor.option_names

    def seed(self, seed: int) -> None:
        """Restart the generator that `predict` draws from. It starts with seed 0."""
        self._actor.rng = np.random.default_rng(seed)

    def q_values(self, observations: Any, beta: float | None = None) -> np.ndarray:
        """Return [N, options] values in reward units, for the run's β or one of its extra ones.

        A single observation counts as a batch of one. An option's value means nothing where the
        option never runs, so mask with `can_start` before taking a maximum. Continuous and other
        factored actions give [N, dimensions, levels]: a joint action is worth its levels' mean.
        """
        actor = self._actor
        head = actor.head if beta is None else actor.head_for(beta)
        if head is None:
            raise InputError(f"beta={beta} was not learned. This agent has {actor.learned_text()}.")
        values = actor.q_values(self._layout.as_batch(observations)[0], head)
        return self._policy.choices.grouped(values)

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
        Without it a new option starts on every call. β is
        sampled either way; `deterministic=False` adds the final ε and ε_opt of training.
        """
        batch, single = self._layout.as_batch(observation)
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

    def _masks(self, action_masks: Any, batch: Observations) -> np.ndarray | None:
        joined = self._actor.joined_masks
        if action_masks is None and observes_mask(self._layout.space):
            action_masks, joined = batch[MASK], True
        if action_masks is None:
            return None
        size, actions = batch_size(batch), self._policy.actions
        if isinstance(action_masks, tuple) and np.ndim(action_masks[0]):  # one for each axis
            action_masks, joined = (
                np.hstack([np.reshape(axis, (size, -1)) for axis in action_masks]),
                True,
            )
        masks = np.atleast_2d(np.asarray(action_masks, bool))
        if len(masks) != size:
            raise InputError(
                f"action_masks has shape {masks.shape}. Expected {(size, actions.width)}."
            )
        return np.array([actions.mask(mask, "action_masks", joined) for mask in masks])

"""Episodes outside training."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qbeta_torch.agent.actor import Actor, shown_beta
from qbeta_torch.agent.agent import Agent
from qbeta_torch.agent.choices import NO_OPTION, status
from qbeta_torch.agent.states import require_finite_rewards
from qbeta_torch.domains.conventions import MASK
from qbeta_torch.domains.interface import Domain

# An episode's return, discounted return, length, predicted value, success and decisions.
AT_THE_START = (0.0, 0.0, 0.0, 0.0, np.nan, 0.0)


@dataclass(frozen=True)
class Evaluation:
    """What some episodes without exploration showed."""

    figures: dict[str, Any]  # the "evaluation" of summary.json
    predicted_value: float  # at the episodes' first states
    value_past_the_limit: float  # what that prediction, discounted, leaves for after a time limit
    discounted_return_std: float
    value_scale: float  # the typical size of the values in training


class Played(NamedTuple):
    """One moment of an episode."""

    observation: Any
    mask: np.ndarray | None
    option: int  # that led here
    finished: bool


def evaluate_actor(
    actor: Actor, domain: Domain, gamma: float, episodes: int, rng: np.random.Generator
) -> Evaluation:
    actor = replace(actor, rng=rng)
    size = 1 if domain.one_at_a_time else min(episodes, domain.evaluation_copies)
    # A fixed share for each copy. Taking the first episodes to finish would favour short ones.
    remaining = (episodes + np.arange(size)) // size
    running = actor.no_options(size)
    memory = actor.new_memory(size)
    current = np.tile(AT_THE_START, (size, 1))
    finished_episodes, terminations = [], 0
    with closing(domain.batched(size)) as env:
        env.reset(np.ones(size, bool), rng)
        while remaining.any():
            observations, masks = env.observations, env.action_masks
            starting = np.flatnonzero((status(running) == NO_OPTION) & (remaining > 0))
            actions, states = actor.step(observations, masks, running, memory)
            current[actor.decided, 5] += 1
            if len(starting):
                values = actor.policy.values(states, starting)[:, actor.head]
                current[starting, 3] = actor.policy.choices.picked(values, running[starting]).mean(
                    1
                )
            outcome = env.step(actions)
            require_finite_rewards(outcome.reward)
            current[:, 0] += outcome.reward
            current[:, 1] += gamma ** current[:, 2] * outcome.reward
            current[:, 2] += 1
            if outcome.success is not None:  # an episode's last word counts
                np.copyto(current[:, 4], outcome.success, where=~np.isnan(outcome.success))
            finished = outcome.finished
            if finished.any():
                counts = finished & (remaining > 0)
                finished_episodes.append(current[counts])
                terminations += int(outcome.terminated[counts].sum())
                remaining -= counts
                current[finished], running[finished] = AT_THE_START, NO_OPTION
                env.reset(finished, rng)
    returns, discounted, lengths, predicted, success, decisions = np.concatenate(
        finished_episodes
    ).T
    figures = {
        "beta": shown_beta(actor.beta, actor.progress),
        "episodes": len(returns),
        "return_mean": float(returns.mean()),
        "return_std": float(returns.std()),
        "discounted_return_mean": float(discounted.mean()),
        "length_mean": float(lengths.mean()),
        "decisions_mean": float(decisions.mean()),
        "terminated_fraction": terminations / len(returns),
    }
    if not np.isnan(success).all():
        figures["success_rate"] = float(np.mean(success == 1))
    cut_short = 1 - terminations / len(returns)
    beyond = cut_short * gamma ** lengths.max() * predicted.mean()
    scale = actor.policy.network.scale.item()
    return Evaluation(figures, float(predicted.mean()), beyond, float(discounted.std()), scale)


def play(
    actor: Actor, env: gym.Env[Any, Any], seed: int, explore: bool = False
) -> Iterator[Played]:
    """Play one episode. Yield its start, and what each step arrives in."""
    player = Agent(replace(actor, joined_masks=False, rng=np.random.default_rng(seed)))
    observation, info = env.reset(seed=seed)
    yield Played(observation, info.get(MASK), NO_OPTION, False)
    state, finished = None, False
    while not finished:
        action, state = player.predict(
            observation, state, deterministic=not explore, action_masks=info.get(MASK)
        )
        observation, _, terminated, truncated, info = env.step(action)
        finished = terminated or truncated
        yield Played(observation, info.get(MASK), int(status(state[0])[0]), finished)

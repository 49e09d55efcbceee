"""Episodes outside training."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

from qbeta_torch.agent.actor import Actor, shown_beta
from qbeta_torch.agent.agent import Agent
from qbeta_torch.agent.choices import NO_OPTION, status
from qbeta_torch.agent.states import require_finite_rewards
from qbeta_torch.domains.actions import Masks
from qbeta_torch.domains.conventions import MASK
from qbeta_torch.domains.interface import Domain, StepResult
from qbeta_torch.domains.spaces import Observations, take
from qbeta_torch.options.guide import Controller, Guide

log = logging.getLogger(__name__)

# An episode's record, and its values before the first step.
AT_THE_START = {
    "return": 0.0,
    "discounted_return": 0.0,
    "length": 0.0,
    "decisions": 0.0,
    "predicted": 0.0,
    "success": np.nan,  # the last word on it
    "success_once": 0.0,
    "terminated": 0.0,
    "cut": 0.0,  # by evaluation, and not by the environment
}
FRESH = np.array(tuple(AT_THE_START.values()), [(name, float) for name in AT_THE_START])

# Given observations, masks and the running episodes' records, it returns actions. An episode of
# length 0 has just begun. It may add to the records' "decisions" and "predicted".
Player = Callable[[Observations, Masks, np.ndarray], np.ndarray]
NewPlayer = Callable[[int, np.random.Generator], Player]  # for that many environments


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
    actor: Actor,
    domain: Domain,
    gamma: float,
    episodes: int,
    rng: np.random.Generator,
    cut_at: int | None = None,
) -> Evaluation:
    """The arguments are those of `score`."""
    figures, records = score(partial(_player, actor), domain, gamma, episodes, rng, cut_at)
    predicted = float(records["predicted"].mean())
    beyond = (1 - figures["terminated_fraction"]) * gamma ** records["length"].max() * predicted
    return Evaluation(
        {"beta": shown_beta(actor.beta, actor.progress)} | figures,
        predicted,
        beyond,
        float(records["discounted_return"].std()),
        actor.policy.network.scale.item(),
    )


def _player(actor: Actor, size: int, rng: np.random.Generator) -> Player:
    actor = replace(actor, rng=rng)
    running, memory, policy = actor.no_options(size), actor.new_memory(size), actor.policy

    def act(observations: Observations, masks: Masks, records: np.ndarray) -> np.ndarray:
        starting = np.flatnonzero(records["length"] == 0)
        running[starting] = NO_OPTION
        actions, states = actor.step(observations, masks, running, memory)
        records["decisions"][actor.decided] += 1
        if len(starting):
            values = policy.values(states, starting)[:, actor.head]
            records["predicted"][starting] = policy.choices.picked(values, running[starting]).mean(
                1
            )
        return actions

    return act


def guide_player(guide: Guide, size: int, rng: np.random.Generator) -> Player:
    """Given its first argument, it is a `NewPlayer`."""
    controllers: dict[int, Controller] = {}

    def act(observations: Observations, masks: Masks, records: np.ndarray) -> np.ndarray:
        for row in np.flatnonzero(records["length"] == 0).tolist():
            controllers[row] = guide.for_episode(int(rng.integers(2**31)))
        actions = guide.actions.empty(size)
        for row, controller in controllers.items():
            actions[row] = controller(
                take(observations, row), None if masks is None else masks[row]
            )
        records["decisions"] += 1
        return actions

    return act


def score(
    new_player: NewPlayer,
    domain: Domain,
    gamma: float,
    episodes: int,
    rng: np.random.Generator,
    cut_at: int | None = None,
) -> tuple[dict[str, Any], np.ndarray]:
    """Return the figures of whole episodes, and each one's record.

    Players that are given equal generators get the same episodes. If one has no end, all are cut at
    a length that the figures have as "cut_at". Giving that saves the wait for an end.
    """
    played = partial(_episodes, new_player, domain, gamma, episodes)
    records = played(deepcopy(rng), cut_at)
    if len(records) < episodes:
        cut_at = max(domain.time_limit, 2 * int(records["length"].max(initial=0)))
        log.warning(
            "An episode had no end in %s steps, so all are cut after %s (domain.time_limit).",
            f"{domain.patience:,}",
            f"{cut_at:,}",
        )
        records = played(deepcopy(rng), cut_at)
    figures = {
        "episodes": len(records),
        "return_mean": float(records["return"].mean()),
        "return_std": float(records["return"].std()),
    }
    for name in ("discounted_return", "length", "decisions"):
        figures[f"{name}_mean"] = float(records[name].mean())
    figures["terminated_fraction"] = float(records["terminated"].mean())
    if not np.isnan(records["success"]).all():
        figures["success_rate"] = float(np.mean(records["success"] == 1))
        figures["success_once_rate"] = float(records["success_once"].mean())
    return figures | ({"cut_at": cut_at} if records["cut"].any() else {}), records


def _episodes(
    new_player: NewPlayer,
    domain: Domain,
    gamma: float,
    episodes: int,
    rng: np.random.Generator,
    cut_at: int | None,
) -> np.ndarray:
    """Return the episodes' records. There are too few if one outlasted the domain's patience."""
    size = 1 if domain.one_at_a_time or episodes == 1 else min(episodes, domain.evaluation_copies)
    # A fixed share for each copy. Taking the first episodes to finish would favour short ones.
    remaining = (episodes + np.arange(size)) // size
    current, done = np.full(size, FRESH), [np.full(0, FRESH)]
    # Each copy's later episodes have their own generator, so they do not depend on the player.
    act, later = new_player(size, rng), rng.spawn(size)
    with closing(domain.batched(size)) as env, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.spawn(1)[0].integers(2**31)))
        env.reset(np.ones(size, bool), rng)
        while remaining.any():
            outcome = env.step(act(env.observations, env.action_masks, current))
            _add_step(current, outcome, gamma)
            current["cut"] = (current["length"] == cut_at) & ~outcome.finished
            if not (finished := outcome.finished | (current["cut"] == 1)).any():
                continue
            counts = finished & (remaining > 0)
            endless = counts & (current["length"] == domain.patience) & ~outcome.terminated
            if endless.any() and not cut_at:
                break
            done.append(current[counts])
            remaining -= counts
            current[finished] = FRESH
            for copy in np.flatnonzero(finished & (remaining > 0)):
                env.reset(np.arange(size) == copy, later[copy])
            if remaining.any() and (idle := finished & (remaining == 0)).any():
                env.reset(idle, rng)
    return np.concatenate(done)


def _add_step(records: np.ndarray, outcome: StepResult, gamma: float) -> None:
    require_finite_rewards(outcome.reward)
    records["return"] += outcome.reward
    records["discounted_return"] += gamma ** records["length"] * outcome.reward
    records["length"] += 1
    records["terminated"] = outcome.terminated
    if outcome.success is not None:
        np.copyto(records["success"], outcome.success, where=~np.isnan(outcome.success))
        records["success_once"][outcome.success == 1] = 1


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

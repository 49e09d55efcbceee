"""How an agent uses its options, and what each does when it runs alone."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any

import gymnasium as gym
import numpy as np

from qbeta_torch.agent.actor import Actor
from qbeta_torch.domains.conventions import MASK
from qbeta_torch.domains.interface import Domain
from qbeta_torch.evaluation.episodes import Played, play
from qbeta_torch.options.option_set import OptionSet
from qbeta_torch.options.terminations import StateFunction

MAX_SOLO_STEPS, MAX_LEAD_IN = 60, 300


@dataclass
class Shown:
    """One option, and what was seen of it. A stretch that β stops and μ resumes counts as one."""

    options: OptionSet
    index: int
    chosen_at: list[Any] = field(default_factory=list)  # observations
    cut_at: list[Any] = field(default_factory=list)
    own_ends: int = 0
    steps: int = 0
    stops: StateFunction | None = None  # β of all options, if it is learned
    choosable: bool = True  # else the run discovered it, and only explored with it

    @property
    def name(self) -> str:
        return self.options.names[self.index]


def record_use(actor: Actor, domain: Domain, episodes: int, seed: int) -> list[Shown]:
    options = actor.policy.options
    stops = actor.beta if "terminations" in actor.companions else None
    assert stops is None or isinstance(stops, StateFunction)
    shown = [Shown(options, index, stops=stops) for index in range(len(options))]
    with closing(domain.single()) as env:
        for episode in range(episodes):
            moments = play(actor, env, seed + episode)
            for before, after in pairwise(islice(moments, domain.time_limit + 1)):
                shown[after.option].steps += 1
                ended = (
                    before.option >= 0 and _status(actor, options, before)[1][before.option] == 1
                )
                if ended:
                    shown[before.option].own_ends += 1
                elif before.option not in (after.option, -1):
                    shown[before.option].cut_at.append(before.observation)
                if ended or before.option != after.option:
                    shown[after.option].chosen_at.append(before.observation)
    return shown


def find_start(
    actor: Actor, option: Shown, env: gym.Env[Any, Any], seed: int, after: int
) -> Played | None:
    """Play the agent's episode for `after` steps and on, and stop where the option can start."""
    for moment in islice(play(actor, env, seed), after, after + MAX_LEAD_IN):
        if not moment.finished and _status(actor, option.options, moment)[0][option.index]:
            return moment
    return None


def run_alone(
    actor: Actor, option: Shown, env: gym.Env[Any, Any], start: Played
) -> Iterator[Played]:
    """Yield the start, and then each step until the option or the episode ends."""
    rng, moment, actions = np.random.default_rng(0), start, actor.policy.actions
    yield start
    for _ in range(MAX_SOLO_STEPS):
        batch, masks = _as_batch(actor, moment)
        running, policy = np.array([option.index]), actor.policy
        if option.options is policy.options:
            action = policy.follow(batch, masks, actor.first_states(batch, masks), running, rng)[0]
        else:
            action = option.options.act(batch, running, rng, masks)[0]
        observation, _, terminated, truncated, info = env.step(actions.to_env(action))
        moment = Played(observation, info.get(MASK), option.index, terminated or truncated)
        yield moment
        if (
            moment.finished
            or rng.random() < _status(actor, option.options, moment)[1][option.index]
        ):
            return


def _as_batch(actor: Actor, moment: Played) -> tuple[Any, np.ndarray | None]:
    batch = actor.policy.describe.layout.as_batch(moment.observation)[0]
    return batch, None if moment.mask is None else moment.mask[None]


def _status(actor: Actor, options: OptionSet, moment: Played) -> list[np.ndarray]:
    return [each[0] for each in options.status(*_as_batch(actor, moment))]

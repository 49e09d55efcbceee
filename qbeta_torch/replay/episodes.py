"""Puts whole episodes, from anywhere, into the form that replay keeps."""

from collections.abc import Sequence

import numpy as np

from qbeta_torch.agent.actor import Actor
from qbeta_torch.agent.choices import LOGGED, action_choices
from qbeta_torch.agent.states import States
from qbeta_torch.domains.logged import Episode
from qbeta_torch.domains.spaces import take
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Steps


def buffer_of(
    episodes: Sequence[Episode], actor: Actor, like: TrajectoryBuffer, masked: bool = False
) -> TrajectoryBuffer:
    """Return a buffer of one ring with the fields of `like`, in which each episode in turn takes
    a slot for each step, and one for its last state.

    `masked` says that the task has masks. Where an episode lacks them, all that is known is that
    its own actions were allowed.
    """
    buffer = like.empty_like(sum(len(each.rewards) + 1 for each in episodes))
    for episode in episodes:
        if masked and episode.masks is None:
            finite = actor.policy.actions.finite
            flags = action_choices(finite).flags(actor.policy.actions.choice(episode.actions))
            episode = episode._replace(masks=np.vstack([flags, finite.exists]))
        buffer.add_episode(*_records(episode, actor, buffer.fields))
    return buffer


def _records(episode: Episode, actor: Actor, fields: set[str]) -> tuple[States, Steps]:
    policy, count = actor.policy, len(episode.rewards)
    # Nothing reads a terminal state, and options need not know it, so the one before stands in.
    rows = np.minimum(np.arange(count + 1), count - episode.terminated)
    observations = take(episode.observations, rows)
    masks = None if episode.masks is None else episode.masks[rows]
    states = policy.arrive(observations, masks, np.random.default_rng(0))
    states = states._replace(first_visit=np.zeros(count + 1, bool))
    if masks is not None:
        states = states._replace(action_mask=masks)
    if memory := actor.new_memory(1):
        recalled = []
        for t in range(count + 1):
            recalled.append(
                memory.arrive(states.at([t]), np.zeros(1, int), np.array([t == 0])).parts
            )
            memory.last_action[:] = episode.actions[min(t, count - 1)]
        states = states._replace(parts=tuple(map(np.concatenate, zip(*recalled, strict=True))))

    last = np.arange(count) == count - 1
    before = take(observations, slice(count)), None if masks is None else masks[:count]
    advice = policy.advice(*before, episode.actions)
    steps = Steps(
        option=np.full(count, LOGGED),
        reward=episode.rewards.astype(np.float32),
        terminated=last & episode.terminated,
        option_ended=last,
        segment_end=last,
        # The chance of a logged action is not known. Taking it for 1 can only shorten a trace, and
        # leaves a stochastic option untrained.
        ratio=(advice * policy.options.deterministic).astype(np.float32)
        if "ratio" in fields
        else None,
        action=policy.actions.stored(episode.actions),
        action_probability=np.ones(count, np.float32),
        advice=advice,
        imitation=np.ones(count, np.float32),
    )
    return states, steps

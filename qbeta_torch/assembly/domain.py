"""The domain that a config describes."""

import re
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from qbeta_torch.config import code
from qbeta_torch.config.domain import DomainSettings
from qbeta_torch.config.exact_values import untagged
from qbeta_torch.domains import atari
from qbeta_torch.domains.grids import Chain, Cliffwalk
from qbeta_torch.domains.gym_domain import EnvFactory, GymDomain
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.layouts import parse_layout, read_layout
from qbeta_torch.domains.packages import ROBOTICS, UnavailableError, make_registered
from qbeta_torch.domains.pinball.board import Board, parse_board, read_board, require_free
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.domains.pool import PoolTask, imported_envpool
from qbeta_torch.domains.pool_domain import PoolDomain
from qbeta_torch.domains.pool_endings import MINIGRID_FAMILIES
from qbeta_torch.domains.rooms import Rooms, parse_rooms, read_rooms
from qbeta_torch.errors import InputError, brief
from qbeta_torch.options.landmarks import ARRIVED
from qbeta_torch.options.placement import place_landmarks

# What was read or derived from files: "layout" and "board" texts, "landmarks", and the
# "discovered" options of other runs. Also the "survey" of an environment, and how it is read.
Assets = dict[str, Any]

MINIGRID_ACTIONS = ("left", "right", "forward", "pickup", "drop", "toggle", "done")

# On a long board, options chosen at random never get from the start to the hole.
AUTOMATIC_LANDMARK_STARTS = 0.5


def build_domain(
    settings: DomainSettings, objects: code.Objects, assets: Assets, options: list[Any]
) -> Domain:
    """`options` are the entries of that setting."""
    names = {
        part
        for entry in options
        for part in (entry.split("_and_") if isinstance(entry, str) else [""])
    }
    if settings.name == "chain":
        return Chain(settings.time_limit)
    if settings.name == "rooms" and settings.layout:
        if "layout" not in assets:
            assets["layout"] = read_rooms(settings.layout)
        cells = parse_rooms(assets["layout"], settings.layout, settings.goal)
        return Rooms(cells, settings.time_limit)
    if settings.layout:
        if "layout" not in assets:
            assets["layout"] = read_layout(settings.layout)
        return Cliffwalk(parse_layout(assets["layout"], settings.layout), settings.time_limit)
    if settings.board:
        if "board" not in assets:
            assets["board"] = read_board(settings.board)
        board = parse_board(assets["board"], settings.board)
        none_given = settings.landmarks is None and not len(board.landmarks)
        automatic = settings.landmarks == "auto" or none_given
        if "landmarks" not in names:
            assets["landmarks"] = []
        elif "landmarks" not in assets:
            points = (
                place_landmarks(board, settings.board)
                if automatic
                else _given_landmarks(board, settings)
            )
            assets["landmarks"] = points.tolist()
        board = replace(board, landmarks=np.reshape(assets["landmarks"], (-1, 2)))
        share = settings.landmark_starts
        if share is None:
            share = AUTOMATIC_LANDMARK_STARTS if automatic else 0.0
        return Pinball(board, settings.time_limit, share)
    levels = settings.action_levels if names <= {"repeat", "actions"} else None
    try:
        return _gym_domain(settings, objects, assets, levels)
    except UnavailableError as error:
        return _pool_domain(settings, levels, error)


def _pool_domain(settings: DomainSettings, levels: int | None, error: InputError) -> Domain:
    """Gymnasium cannot make the id, and EnvPool may have it."""
    name = str(settings.id)
    if settings.engine == "envpool":
        imported_envpool()
    # The presets take what they know of their tasks from the tasks' own packages.
    eligible = settings.name == "gym" and not name.startswith(MINIGRID_FAMILIES)
    if not (eligible and find_spec("envpool") and name in imported_envpool().list_all_envs()):
        raise error
    if settings.engine == "gymnasium":
        raise InputError(f"{error}\nEnvPool has {name}: add domain.engine=envpool.") from None
    for key in ("wrappers", "training_wrappers", "processes"):
        if getattr(settings, key):
            raise InputError(f"Only EnvPool has {name}, and it cannot follow domain.{key}.")
    kwargs = dict(untagged(settings.kwargs))
    own_words = kwargs.pop("max_episode_steps", None)
    return PoolDomain(PoolTask(name, kwargs, time_limit=settings.time_limit or own_words), levels)


def _gym_domain(
    settings: DomainSettings, objects: code.Objects, assets: Assets, action_levels: int | None
) -> GymDomain:
    wrappers, training_wrappers = (
        [partial(code.call, record, f"domain.{key}") for record in getattr(settings, key)]
        for key in ("wrappers", "training_wrappers")
    )
    domain = GymDomain(
        _factory(settings, objects),
        settings.time_limit,
        settings.processes,
        wrappers,
        [atari.clip_rewards, *training_wrappers] if settings.name == "atari" else training_wrappers,
        action_levels,
        settings.read_text,
        assets.get("survey"),
    )
    assets["survey"] = domain.survey
    if settings.name == "minigrid" and domain.action_space == Discrete(len(MINIGRID_ACTIONS)):
        domain.move_names = MINIGRID_ACTIONS
    if "env" in objects and settings.id:  # an environment was passed in the place of a stored id
        return domain
    if settings.engine == "envpool" or (settings.engine == "auto" and find_spec("envpool")):
        try:
            domain.use_pool(_pool_task(settings, objects, domain))
        except InputError as reason:
            if settings.engine == "envpool":
                raise InputError(
                    f"{reason}\nUse domain.engine=gymnasium to do without EnvPool."
                ) from None
            domain.engine_note = f"Gymnasium steps the environments. {reason}"
    return domain


def _factory(settings: DomainSettings, objects: code.Objects) -> EnvFactory:
    factory: EnvFactory
    if "env" in objects:
        factory = objects["env"]
    elif settings.factory:
        factory = partial(code.call, settings.factory, "domain.factory")
    else:
        if ":" in str(settings.id):
            code.allow_local_imports()
        factory = partial(make_registered, str(settings.id))
    if settings.name == "atari":
        factory = partial(atari.make_atari, factory)
    return partial(factory, **{} if "env" in objects and settings.id else untagged(settings.kwargs))


def _pool_task(settings: DomainSettings, objects: code.Objects, domain: GymDomain) -> PoolTask:
    # EnvPool's robotics tasks take the arguments of the package's own, and refuse any other.
    follows = settings.engine == "envpool" and re.match(ROBOTICS, str(settings.id))
    own = [
        key
        for key in ("factory", "kwargs", "wrappers", "training_wrappers", "processes")
        if getattr(settings, key) and not (follows and key == "kwargs")
    ]
    if own or "env" in objects:
        raise InputError(
            f"domain.engine=envpool runs EnvPool's own code, which cannot follow "
            f"domain.{(own or ['factory'])[0]}."
        )
    # A module of the user's may have registered other rules under a well-known name.
    task = str(settings.id if ":" in str(settings.id) else domain.registered_id)
    if settings.name == "atari":
        return PoolTask(task.removeprefix("ALE/"), atari.POOL_SETTINGS, True, settings.time_limit)
    return PoolTask(task, untagged(settings.kwargs), time_limit=settings.time_limit)


def _given_landmarks(board: Board, settings: DomainSettings) -> np.ndarray:
    points = board.landmarks
    if isinstance(settings.landmarks, list):
        points = np.reshape(settings.landmarks, (-1, 2))
        require_free(board, points, "domain.landmarks:")
    if not len(points) or np.hypot(*(points[:, None] - points).T).max() <= 2 * ARRIVED:
        raise InputError(
            f"The landmarks {brief(points)} leave places where no option can start. Expected at "
            f"least two, more than {2 * ARRIVED} apart."
        )
    return points

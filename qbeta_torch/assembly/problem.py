"""The domain and the options that a config describes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qbeta_torch.config import code
from qbeta_torch.config.schema import Config, DomainSettings, Schedule
from qbeta_torch.domains.base import Domain
from qbeta_torch.domains.grids import Chain, Cliffwalk
from qbeta_torch.domains.gym_domain import GymDomain, make_registered
from qbeta_torch.domains.layouts import parse_layout, read_layout
from qbeta_torch.domains.pinball.board import Board, parse_board, read_board, require_free
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.domains.spaces import Actions
from qbeta_torch.errors import InputError, brief
from qbeta_torch.options.base import Combined, OptionSet
from qbeta_torch.options.catalogue import named_sets
from qbeta_torch.options.checked import CheckedOption
from qbeta_torch.options.landmarks import ARRIVED
from qbeta_torch.options.option import Option
from qbeta_torch.options.placement import place_landmarks
from qbeta_torch.options.terminations import StateFunction, StopChance
from qbeta_torch.schedules import LinearSchedule

# What was read or derived from files: "layout" and "board" texts, and "landmarks".
Assets = dict[str, Any]

# On a long board, options chosen at random never get from the start to the hole.
AUTOMATIC_LANDMARK_STARTS = 0.5


@dataclass(frozen=True)
class Problem:
    domain: Domain
    options: OptionSet
    beta: StopChance
    zeta: StopChance
    assets: Assets


def build_problem(config: Config, objects: code.Objects, stored: Assets | None = None) -> Problem:
    """With a checkpoint's `stored` assets, no file is read."""
    assets = dict(stored or {})
    entries = objects.get("options", config.options)
    entries = entries if isinstance(entries, list) else [entries]
    uses_landmarks = any(isinstance(entry, str) and "landmarks" in entry for entry in entries)
    domain = _domain(config.domain, objects, assets, uses_landmarks)
    actions = Actions(domain.action_space)
    sets = [options for entry in entries for options in _option_sets(entry, domain, actions)]
    options = sets[0] if len(sets) == 1 else Combined(sets, actions)
    beta = _stop_chance(config.beta, "beta", objects, options)
    return Problem(
        domain, options, beta, _stop_chance(config.zeta, "zeta", objects, options), assets
    )


def _domain(
    settings: DomainSettings, objects: code.Objects, assets: Assets, uses_landmarks: bool
) -> Domain:
    if settings.name == "chain":
        return Chain(settings.time_limit)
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
        if not uses_landmarks:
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
    factory = code.function(settings.factory, objects, "env")
    if factory is None:
        if ":" in str(settings.id):
            code.allow_local_imports()
        factory = partial(make_registered, str(settings.id))
    kwargs = {} if "env" in objects and settings.id else settings.kwargs
    return GymDomain(partial(factory, **kwargs), settings.time_limit, settings.processes)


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


def _option_sets(entry: Any, domain: Domain, actions: Actions) -> list[OptionSet]:
    if isinstance(entry, str):
        return named_sets(entry, domain)
    made = code.build(entry, "options") if isinstance(entry, dict) else entry
    options = made if isinstance(made, list | tuple) else [made]
    if not options or not all(isinstance(option, Option) for option in options):
        raise InputError(
            f"options: {brief(entry)} gave {brief(made)}. Expected a qbeta_torch.Option, or a "
            "list of them."
        )
    return [CheckedOption(option, actions) for option in options]


def _stop_chance(setting: Any, key: str, objects: code.Objects, options: OptionSet) -> StopChance:
    def chances(value: float | list[float]) -> Any:
        if not isinstance(value, list):
            return value
        if len(value) != len(options):
            raise InputError(
                f"{key}={brief(value)} has {len(value)} numbers. Expected one for each of the "
                f"{len(options)} options: {brief(options.names)}."
            )
        return np.array(value)

    if isinstance(setting, dict):
        function = code.function(setting, objects, key)
        assert function is not None
        return StateFunction(function, key, len(options))
    if isinstance(setting, Schedule):
        return LinearSchedule(chances(setting.start), chances(setting.end), setting.fraction)
    return LinearSchedule(chances(setting), chances(setting))

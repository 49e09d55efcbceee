"""The domain and the options that a config describes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qbeta_torch.assembly.domain import Assets, build_domain
from qbeta_torch.assembly.learned import LearnedParts
from qbeta_torch.assembly.skills import frozen_options
from qbeta_torch.config import code
from qbeta_torch.config.schema import Config, LearnedEntry, RunOptions, Schedule, validated
from qbeta_torch.discovery.frozen import DiscoveredOption
from qbeta_torch.discovery.learned import LearnedOption
from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.factored import FactoredActions
from qbeta_torch.domains.gym_domain import GymDomain
from qbeta_torch.domains.interface import Domain
from qbeta_torch.errors import InputError, brief
from qbeta_torch.fast.landmarks import CompiledLandmarks
from qbeta_torch.options.catalogue import named_sets
from qbeta_torch.options.checked import CheckedOption
from qbeta_torch.options.landmarks import Landmarks
from qbeta_torch.options.option import Option
from qbeta_torch.options.option_set import Combined, OptionSet
from qbeta_torch.options.repeat import LearnedPolicy, RepeatAction
from qbeta_torch.options.terminations import StateFunction, StopChance
from qbeta_torch.schedules import LinearSchedule


@dataclass(frozen=True)
class Opened:
    """A domain, and what was read from files for it."""

    domain: Domain
    assets: Assets


@dataclass(frozen=True)
class Problem(Opened):
    """What is to be learned, apart from how."""

    options: OptionSet
    beta: StopChance
    zeta: StopChance
    learned: LearnedParts


def build_problem(config: Config, objects: code.Objects, stored: Assets | None = None) -> Problem:
    return problem_on(open_domain(config, objects, stored), config, objects)


def open_domain(config: Config, objects: code.Objects, stored: Assets | None = None) -> Opened:
    """With a checkpoint's `stored` assets, no file is read."""
    assets = dict(stored or {})
    domain = build_domain(config.domain, objects, assets, _option_entries(config, objects))
    domain.one_at_a_time = (
        config.num_envs == 1 and isinstance(domain, GymDomain) and not domain.pool
    )
    assets["renders"] = domain.renders
    return Opened(domain, assets)


def problem_on(opened: Opened, config: Config, objects: code.Objects) -> Problem:
    """`config` must be final, since learned options and terminations take their shape from it."""
    domain, assets = opened.domain, opened.assets
    actions = domain.actions
    learned, sets = LearnedParts(config, domain, assets), list[OptionSet]()
    for entry in _option_entries(config, objects):
        if isinstance(entry, dict) and entry.keys() == {"learned"}:  # beside Python objects
            entry = validated(LearnedEntry, entry)
        if isinstance(entry, LearnedEntry):
            sets.append(learned.options(entry.learned, first=sum(map(len, sets))))
        else:
            sets += _option_sets(entry, domain, actions, assets)
    _require_what_actions_need(config, sets, actions)
    if config.learner.compiled:
        sets = [CompiledLandmarks(s.landmarks) if isinstance(s, Landmarks) else s for s in sets]
    options = sets[0] if len(sets) == 1 else Combined(sets, actions)
    beta: StopChance
    if config.beta == "learned":
        beta = learned.stops(len(options))
    else:
        beta = _stop_chance(config.beta, "beta", objects, options)
    zeta = beta  # a null ζ goes with excursions, which never read it
    if config.zeta not in ("learned", None):
        zeta = _stop_chance(config.zeta, "zeta", objects, options)
    return Problem(domain, assets, options, beta, zeta, learned)


def _option_entries(config: Config, objects: code.Objects) -> list[Any]:
    entries = objects.get("options", config.options)
    return entries if isinstance(entries, list) else [entries]


def _require_what_actions_need(config: Config, sets: list[OptionSet], actions: Actions) -> None:
    """Factored and exact actions have the values of β = 1 alone."""
    primitive = [each for each in sets if isinstance(each, RepeatAction | LearnedPolicy)]
    if config.hindsight and (len(primitive) < len(sets) or config.beta != 1):
        raise InputError(
            "hindsight=true needs options=repeat and beta=1, since other options and terminations "
            "may depend on the goal."
        )
    if actions.count or not (primitive or isinstance(actions, FactoredActions)):
        return
    needs = {
        "options=repeat": len(sets if isinstance(actions, FactoredActions) else primitive) == 1,
        "beta=1": config.beta == 1,
        "extra_betas=[]": not config.extra_betas,
        "algorithm=qbeta": config.algorithm == "qbeta",
        "target_policy=greedy": config.target_policy == "greedy",
        "learner.trace=null": not config.learner.trace,
    }
    if unmet := [setting for setting, met in needs.items() if not met]:
        raise InputError(
            f"The actions of {actions.space} are too many to be options one by one, so learning "
            f"their values needs {' '.join(unmet)}. Options of your own have no such limit."
        )


def _option_sets(entry: Any, domain: Domain, actions: Actions, assets: Assets) -> list[OptionSet]:
    if isinstance(entry, str):
        return named_sets(entry, domain)
    if isinstance(entry, RunOptions | DiscoveredOption | LearnedOption) or (
        isinstance(entry, dict) and "run" in entry and "_target_" not in entry
    ):
        return [frozen_options(entry, domain, assets)]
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


def check_time_limit(domain: Domain, wanted: int | None) -> None:
    """MiniGrid is known to cut its own episodes. Of others, `StatedLimit` finds it out."""
    if isinstance(domain, GymDomain) and domain.is_minigrid and (wanted or 0) > domain.own_limit:
        raise InputError(
            f"domain.time_limit={wanted} is over the environment's own limit, {domain.own_limit}. "
            f"domain.kwargs.max_steps={wanted} raises that, and with it the rewards."
        )

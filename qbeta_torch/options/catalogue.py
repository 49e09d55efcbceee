"""The built-in option sets, by name."""

from collections.abc import Callable

import gymnasium as gym
import numpy as np

from qbeta_torch.domains.exact import ExactActions
from qbeta_torch.domains.factored import FactoredActions
from qbeta_torch.domains.grids import GridDomain
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.errors import InputError, brief, suggestion
from qbeta_torch.options.landmarks import Landmarks
from qbeta_torch.options.option_set import OptionSet
from qbeta_torch.options.repeat import LearnedPolicy, RepeatAction
from qbeta_torch.options.taxi import TaxiOptions


def _action_names(domain: Domain) -> list[str]:
    actions = domain.actions
    if isinstance(actions, FactoredActions):
        return [
            f"action[{axis}] = {value:g}" for (axis, _), value in np.ndenumerate(actions.values)
        ]
    numbered = [f"action {actions.to_env(index)}" for index in range(actions.count)]
    return list(getattr(domain, "move_names", numbered))


def _repeat(domain: Domain) -> OptionSet:
    if isinstance(domain.actions, ExactActions):
        return _actions(domain)
    return RepeatAction(
        [f"repeat {name}" for name in _action_names(domain)], exists=domain.actions.exists
    )


def _actions(domain: Domain) -> OptionSet:
    if isinstance(domain.actions, ExactActions):
        domain.actions.columns.require_bounds()
        return LearnedPolicy()
    return RepeatAction(_action_names(domain), 1.0, domain.actions.exists)


def _to_edge(domain: Domain) -> OptionSet:
    if not isinstance(domain, GridDomain) or len(domain.moves) != 4:
        raise InputError("options=to_edge needs domain=cliffwalk.")
    return RepeatAction([f"{name} to the edge" for name in domain.move_names], domain.off_grid)


def _landmarks(domain: Domain) -> OptionSet:
    if not isinstance(domain, Pinball):
        raise InputError("options=landmarks needs domain=pinball.")
    return Landmarks(domain.board.landmarks)


def _taxi(domain: Domain) -> OptionSet:
    spaces = (domain.observation_space, domain.action_space)
    if spaces != (gym.spaces.Discrete(500), gym.spaces.Discrete(6)):
        raise InputError("options=taxi needs domain=taxi.")
    return TaxiOptions()


OPTION_SETS: dict[str, Callable[[Domain], OptionSet]] = {
    "repeat": _repeat,
    "actions": _actions,
    "to_edge": _to_edge,
    "landmarks": _landmarks,
    "taxi": _taxi,
}


def named_sets(name: str, domain: Domain) -> list[OptionSet]:
    """One set, or several joined as in `landmarks_and_actions`."""
    for part in name.split("_and_"):
        if part not in OPTION_SETS:
            raise InputError(
                f"options={brief(name)} is not accepted. Expected one of {', '.join(OPTION_SETS)}, "
                f"or several joined by _and_.{suggestion(part, OPTION_SETS)}"
            )
    return [OPTION_SETS[part](domain) for part in name.split("_and_")]

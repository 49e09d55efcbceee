"""Deep Q(β): behave with long options, and learn the values of shorter ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from qbeta_torch.errors import InputError, RunError

if TYPE_CHECKING:
    from qbeta_torch.api import (
        Report,
        Run,
        Solution,
        Study,
        evaluate,
        load,
        report,
        solve,
        study,
        train,
    )
    from qbeta_torch.learning.agent import Agent
    from qbeta_torch.learning.targets import all_options_targets, qbeta_targets
    from qbeta_torch.options.option import Option
    from qbeta_torch.options.skill import Skill

__version__ = "0.1.0"
__all__ = [
    "Agent",
    "InputError",
    "Option",
    "Report",
    "Run",
    "RunError",
    "Skill",
    "Solution",
    "Study",
    "all_options_targets",
    "evaluate",
    "load",
    "qbeta_targets",
    "report",
    "solve",
    "study",
    "train",
]

# Imported on first use, so that help and config errors do not wait for torch.
_MODULES = {
    "Agent": "learning.agent",
    "Option": "options.option",
    "Skill": "options.skill",
    "all_options_targets": "learning.targets",
    "qbeta_targets": "learning.targets",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__


for _id, _maker, _time_limit in (
    ("qbeta/Chain-v0", "grids:make_chain", 1000),
    ("qbeta/Cliffwalk-v0", "grids:make_cliffwalk", 200),
    ("qbeta/Pinball-v0", "pinball.env:make_pinball", 500),
):
    gymnasium.register(_id, f"{__name__}.domains.{_maker}", max_episode_steps=_time_limit)

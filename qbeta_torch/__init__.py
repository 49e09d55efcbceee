"""Deep Q(β): behave with long options, and learn the values of shorter ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

if TYPE_CHECKING:
    from qbeta_torch.agent.agent import Agent
    from qbeta_torch.agent.behaviour import Behaviour
    from qbeta_torch.api import (
        evaluate,
        export,
        load,
        load_options,
        report,
        show_options,
        solve,
        study,
        train,
    )
    from qbeta_torch.discovery.discovery import Discovery
    from qbeta_torch.errors import InputError, RunError
    from qbeta_torch.evaluation.exact import Solution
    from qbeta_torch.gallery.gallery import Gallery
    from qbeta_torch.learning.targets import all_options_targets, qbeta_targets, retrace_targets
    from qbeta_torch.learning.traces import qbeta_trace
    from qbeta_torch.options.option import Option
    from qbeta_torch.options.skill import Skill
    from qbeta_torch.reports.report import Report
    from qbeta_torch.studies.study import Study
    from qbeta_torch.training.run import Run

__version__ = "0.1.0"

# Imported on first use, so that help and config errors do not wait for torch.
_MODULES = {
    "api": "train load evaluate export solve load_options show_options report study",
    "agent.agent": "Agent",
    "agent.behaviour": "Behaviour",
    "discovery.discovery": "Discovery",
    "errors": "InputError RunError",
    "evaluation.exact": "Solution",
    "gallery.gallery": "Gallery",
    "learning.targets": "all_options_targets qbeta_targets retrace_targets",
    "learning.traces": "qbeta_trace",
    "options.option": "Option",
    "options.skill": "Skill",
    "reports.report": "Report",
    "studies.study": "Study",
    "training.run": "Run",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


for _id, _maker, _time_limit in (
    ("qbeta/Chain-v0", "grids:make_chain", 1000),
    ("qbeta/Cliffwalk-v0", "grids:make_cliffwalk", 200),
    ("qbeta/Pinball-v0", "pinball.env:make_pinball", 500),
):
    gymnasium.register(_id, f"{__name__}.domains.{_maker}", max_episode_steps=_time_limit)

"""Deep Q(β): behave with long options, and learn the values of shorter ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from qbeta_torch.errors import InputError, RunError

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
__all__ = [
    "Agent",
    "Behaviour",
    "Discovery",
    "Gallery",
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
    "export",
    "load",
    "load_options",
    "qbeta_targets",
    "qbeta_trace",
    "report",
    "retrace_targets",
    "show_options",
    "solve",
    "study",
    "train",
]

# Imported on first use, so that help and config errors do not wait for torch.
_MODULES = {
    "Agent": "agent.agent",
    "Behaviour": "agent.behaviour",
    "Discovery": "discovery.discovery",
    "Gallery": "gallery.gallery",
    "retrace_targets": "learning.targets",
    "Report": "reports.report",
    "Run": "training.run",
    "Solution": "evaluation.exact",
    "Study": "studies.study",
    "qbeta_trace": "learning.traces",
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

"""From what the user gave to a whole, checked config."""

import logging
from copy import deepcopy
from functools import cache
from typing import Any, cast

from omegaconf import OmegaConf

from qbeta_torch.config.auto import AUTO, PAPERS_ZETA, Task, are_primitive, resolve, settled
from qbeta_torch.config.interpolation import escaped, interpolated, interpolations
from qbeta_torch.config.schema import Config, validated
from qbeta_torch.config.settings import PATH_KEYS, Settings, merged, value_at
from qbeta_torch.config.sources import CONF, agent_names, domain_names
from qbeta_torch.errors import InputError, brief, suggestion

log = logging.getLogger(__name__)


def fresh_config(given: Settings, task: Task | None = None) -> Config:
    """Return the settings of a new run.

    Without a task, those that depend on it have their usual values. That is enough to check the
    settings, and to open the task.
    """
    settings = with_defaults(given)
    values = resolve(interpolated(settings, PATH_KEYS), task or Task())
    # An interpolation may name a setting that has only now been worked out.
    values = _beaten(values, interpolations(settings))
    config = validated(Config, values)
    if task is None:
        _point_out_idle_settings(settings, defaults_for(given), config)
    return config


def changed_config(saved: Settings, given: Settings) -> Config:
    """Return a stored run's settings, beaten by `given`."""
    return validated(Config, settled(_beaten(saved, given), saved))


def resolved_run_dir(given: Settings) -> Any:
    """Return `run_dir`, with any interpolation filled in."""
    if "${" not in str(given.get("run_dir")):
        return given.get("run_dir")
    return interpolated(resolve(with_defaults(given), Task()), PATH_KEYS)["run_dir"]


def with_defaults(given: Settings) -> Settings:
    """Return every setting, with the open ones still open."""
    defaults = defaults_for(given)
    settings = merged(defaults, given) | {"agent": defaults["agent"]}
    domain = settings["domain"]
    if value_at(domain, "factory") and domain["id"] == defaults["domain"]["id"]:
        domain["id"] = None  # a factory takes the place of a preset's own environment
    return settings


def defaults_for(given: Settings) -> Settings:
    """Return conf/config.yaml, beaten by the domain's file and then by the agent's."""
    name = value_at(given, "domain.name", "gym" if value_at(given, "domain.factory") else "pinball")
    require_known_domain(name)
    settings = merged(_file("config"), _file(f"domain/{name}"))
    agent = settings["agent"] if given.get("agent") in (None, AUTO) else given["agent"]
    if agent == AUTO:  # the domain's tuned agent is for its own options
        agent = "general" if are_primitive(given.get("options", settings["options"])) else name
    if agent not in agent_names():
        raise InputError(
            f"agent={brief(agent)} is not accepted. Expected one of {', '.join(agent_names())}."
            + suggestion(str(agent), agent_names())
        )
    # A file starts from the agent that it names, or else from any that is tuned for the domain.
    for layer in (_file(f"agent/{agent}").get("agent", name), agent):
        if layer in agent_names():
            settings = merged(settings, _file(f"agent/{layer}"))
    return deepcopy(settings) | {"agent": agent}


def require_known_domain(name: Any) -> None:
    if name not in domain_names():
        raise InputError(
            f"domain={brief(name)} is not accepted. Expected one of {', '.join(domain_names())}; "
            f"a Gymnasium id goes in domain=gym domain.id=….{suggestion(str(name), domain_names())}"
        )


def _beaten(base: Settings, given: Settings) -> Settings:
    """Fill in `${…}` in `given` alone: `base` may come from a stranger's checkpoint."""
    return interpolated(merged(escaped(base), given), PATH_KEYS)


@cache  # a sweep asks once for each job
def _file(name: str) -> Settings:
    content = cast(Settings, OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml")))
    return {key: value for key, value in content.items() if key != "defaults"}


def _point_out_idle_settings(settings: Settings, defaults: Settings, config: Config) -> None:
    if settings["discover"] == AUTO and not config.discover:
        reason = (
            "it needs behaviour=excursions and all_options=true. zeta, max_segment and the "
            "baselines select behaviour=paper."
            if are_primitive(config.options)
            else "it needs the task's own actions as options, and other options were given."
        )
        log.warning("discover=novelty is turned off: %s", reason)
    if settings["zeta"] not in (None, PAPERS_ZETA, defaults["zeta"]):
        if config.algorithm == "onpolicy_plain":
            log.warning("zeta has no effect with algorithm=onpolicy_plain, which behaves by beta.")
        elif config.behaviour == "excursions":
            log.warning("zeta has no effect with behaviour=excursions.")

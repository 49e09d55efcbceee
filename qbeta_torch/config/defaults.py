"""From what the user gave to a whole, checked config."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import cache
from typing import Any, cast

from hydra import version
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qbeta_torch.config.implied import are_primitive, with_implied
from qbeta_torch.config.schema import Config, validated
from qbeta_torch.config.settings import Settings, flattened, merged
from qbeta_torch.config.sources import CONF, agent_names, domain_names
from qbeta_torch.errors import InputError, brief, suggestion


def require_known_domain(name: Any) -> None:
    if name not in domain_names():
        raise InputError(
            f"domain={brief(name)} is not accepted. Expected one of {', '.join(domain_names())}; "
            f"a Gymnasium id goes in domain=gym domain.id=….{suggestion(str(name), domain_names())}"
        )


def defaults_for(given: Settings) -> Settings:
    domain = given.get("domain", {})
    name = domain.get("name", "gym" if domain.get("factory") else "pinball")
    require_known_domain(name)
    agent = given.get("agent")
    if agent is not None and agent not in agent_names():
        raise InputError(
            f"agent={brief(agent)} is not accepted. Expected one of {', '.join(agent_names())}."
            + suggestion(str(agent), agent_names())
        )
    if name == "pinball" and not agent and are_primitive(given.get("options", "landmarks")):
        agent = "general"
    return domain_defaults(name, agent)


def fresh_config(given: Settings) -> Config:
    """Return the domain's defaults, beaten by `given`."""
    return changed_config(with_implied(defaults_for(given), given), given)


def resolved_run_dir(given: Settings) -> Any:
    """Return `run_dir`, with any interpolation filled in."""
    if "${" not in str(given.get("run_dir")):
        return given.get("run_dir")
    with interpolation_errors():
        return OmegaConf.create(merged(defaults_for(given), given)).run_dir


def escaped(value: Any) -> Any:
    """Keep text that is filled in already from being taken for an interpolation."""
    return value.replace("${", r"\${") if isinstance(value, str) else value


@contextmanager
def interpolation_errors() -> Iterator[None]:
    try:
        yield
    except OmegaConfBaseException as error:
        raise InputError(f"Cannot fill in ${{…}}: {' '.join(str(error).split())}") from None


def changed_config(base: Settings, given: Settings) -> Config:
    return validated(Config, merged(base, _resolved(given, base)))


def domain_defaults(name: str, agent: str | None = None) -> Settings:
    """Return a domain's settings with an agent's, by default with those of the one that it names.

    `paper` turns aids off, and otherwise keeps what was tuned for one of the paper's domains.
    """
    settings = merged(_file("config"), _file(f"domain/{name}"))
    own = settings["agent"]
    layers = [own, agent] if agent == "paper" and own != "general" else [agent or own]
    for layer in layers:
        settings = merged(settings, _file(f"agent/{layer}") | {"agent": layer})
    return deepcopy(settings)


@cache  # a sweep asks once for each job
def _file(name: str) -> Settings:
    content = cast(Settings, OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml")))
    return {key: value for key, value in content.items() if key != "defaults"}


@contextmanager
def own_hydra() -> Iterator[None]:
    """Hydra allows one instance, and the caller may be a Hydra application."""
    outer = GlobalHydra.instance().hydra
    base = version.VersionBase.instance().version_base
    GlobalHydra.instance().clear()
    version.setbase("1.3")
    try:
        yield
    finally:
        if outer:
            version.VersionBase.instance().version_base = base
        GlobalHydra.instance().hydra = outer


def _resolved(given: Settings, base: Settings) -> Settings:
    """Fill in `${…}` in `given` alone: `base` may come from a stranger's checkpoint."""
    if not any("${" in str(value) for _, value in flattened(given)):
        return given
    with interpolation_errors():
        whole = OmegaConf.to_container(OmegaConf.create(merged(_inert(base), given)), resolve=True)
    return cast(Settings, _same_keys(whole, given))


def _inert(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _inert(inner) for key, inner in value.items()}
    return None if "${" in str(value) else value


def _same_keys(whole: Any, pattern: Any) -> Any:
    if isinstance(pattern, str) and pattern.startswith("${oc.env:") and isinstance(whole, str):
        return _as_number(whole)  # a variable is always text, as a Slurm array's seed would be
    if not isinstance(pattern, dict):
        return whole
    return {
        key: whole[key]
        if key in ("run_dir", "init", "board", "layout")
        else _same_keys(whole[key], inner)
        for key, inner in pattern.items()
    }


def _as_number(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)

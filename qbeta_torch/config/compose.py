"""From what the user gave to a whole, checked config."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qbeta_torch.config.implied import with_implied
from qbeta_torch.config.schema import Config, validated
from qbeta_torch.config.settings import Settings, flattened, from_file, merged
from qbeta_torch.errors import InputError, brief, suggestion

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; a checkout has it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def domain_names() -> list[str]:
    return sorted(path.stem for path in (CONF / "domain").glob("*.yaml"))


def with_file(given: Settings) -> Settings:
    """Replace the key `config` by that file's settings. The other keys beat them."""
    given = dict(given)
    path = given.pop("config", None)
    if path is None:
        return given
    if not isinstance(path, str):
        raise InputError(f"config={brief(path)} is not accepted. Expected a YAML file's path.")
    return merged(from_file(path), given)


def fresh_config(given: Settings) -> Config:
    """The domain's defaults, beaten by `given`."""
    domain = given.get("domain", {})
    name = domain.get("name", "gym" if domain.get("factory") else "pinball")
    if name not in domain_names():
        raise InputError(
            f"domain={brief(name)} is not accepted. Expected one of {', '.join(domain_names())}; "
            f"a Gymnasium id goes in domain=gym domain.id=….{suggestion(str(name), domain_names())}"
        )
    return changed_config(with_implied(domain_defaults(name), given), given)


def changed_config(base: Settings, given: Settings) -> Config:
    return validated(Config, merged(base, _resolved(given, base)))


def domain_defaults(name: str) -> Settings:
    return deepcopy(_composed(name))


@cache  # a sweep asks once for each job
def _composed(name: str) -> Settings:
    with own_hydra(), initialize_config_dir(str(CONF), version_base="1.3"):
        return cast(Settings, OmegaConf.to_container(compose("config", [f"domain={name}"])))


@contextmanager
def own_hydra() -> Iterator[None]:
    """Hydra allows one instance, and the caller may be a Hydra application."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        yield
    finally:
        GlobalHydra.instance().hydra = outer


def _resolved(given: Settings, base: Settings) -> Settings:
    """Fill in `${…}` in `given` alone: `base` may come from a stranger's checkpoint."""
    if not any("${" in str(value) for _, value in flattened(given)):
        return given
    try:
        whole = OmegaConf.to_container(OmegaConf.create(merged(_inert(base), given)), resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(f"Cannot fill in ${{…}}: {' '.join(str(error).split())}") from None
    return cast(Settings, _same_keys(whole, given))


def _inert(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _inert(inner) for key, inner in value.items()}
    return None if "${" in str(value) else value


def _same_keys(whole: Any, pattern: Any) -> Any:
    if not isinstance(pattern, dict):
        return whole
    return {key: _same_keys(whole[key], inner) for key, inner in pattern.items()}

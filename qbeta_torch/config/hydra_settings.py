"""Hydra's own settings: folders, interpolations that use them, and those that have no effect."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import setup_globals
from omegaconf import DictConfig, OmegaConf

from qbeta_torch.config.auto import Task, resolve
from qbeta_torch.config.composer import Composed
from qbeta_torch.config.defaults import with_defaults
from qbeta_torch.config.interpolation import escaped, interpolation_errors, keeping_secrets
from qbeta_torch.config.settings import Settings, flattened, merged, nested, value_at
from qbeta_torch.errors import InputError

log = logging.getLogger(__name__)

WITHOUT_EFFECT = "verbose|output_subdir|job_logging|hydra_logging"
_NOW: dict[str, Any] = {}  # OmegaConf's cache, shared so that ${now:…} is one moment for all jobs


def check_hydra(hydra: DictConfig) -> None:
    if hydra.job.chdir or hydra.callbacks:
        raise InputError(
            "hydra.job.chdir and hydra.callbacks are not supported: see docs/configuration.md."
        )
    for word in _overrides_of(hydra, WITHOUT_EFFECT):
        log.warning("%s has no effect: a run writes its own config.yaml and train.log.", word)


@contextmanager
def whole_config(
    composed: Composed, words: Sequence[str] = (), number: int = 0
) -> Iterator[DictConfig]:
    """Yield the defaults, the given settings and Hydra's, for interpolations to look up."""
    setup_globals()
    settings = resolve(with_defaults(composed.given), Task())
    whole = OmegaConf.create(keeping_secrets(settings))
    whole.hydra = composed.hydra
    job = whole.hydra.job
    job.num, job.id = number, str(number)
    job.override_dirname = _override_dirname(words, settings, job.config.override_dirname)
    outer, HydraConfig.instance().cfg = HydraConfig.instance().cfg, cast(Any, whole)
    OmegaConf.set_cache(whole, _NOW.get("cache", OmegaConf.get_cache(whole)))
    try:
        with interpolation_errors():
            yield whole
    finally:
        _NOW["cache"], HydraConfig.instance().cfg = OmegaConf.get_cache(whole), outer


def resolve_hydras(given: Settings, whole: DictConfig) -> Settings:
    """Fill in what only Hydra knows. Other interpolations wait, as they may be a resumed run's."""
    keys = [
        key for key, value in flattened(given) if "${hydra" in str(value) or "${now" in str(value)
    ]
    found = OmegaConf.create({"values": [OmegaConf.select(whole, key) for key in keys]})
    values = cast(Settings, OmegaConf.to_container(found))["values"]
    return merged(given, nested(zip(keys, escaped(values), strict=True)))


def settings_of_one_run(composed: Composed, words: Sequence[str]) -> Settings:
    hydra, given = composed.hydra, composed.given
    check_hydra(hydra)
    if _overrides_of(hydra, "sweep|launcher"):
        raise InputError(
            "hydra's launcher and sweep settings apply to sweeps (-m). "
            "A run's folder is run_dir=… or hydra.run.dir=…."
        )
    with whole_config(composed, words) as whole:
        given = resolve_hydras(given, whole)
        if not given.get("run_dir") and whole.hydra.run.dir:
            given["run_dir"] = escaped(whole.hydra.run.dir)
    return given


def _overrides_of(hydra: DictConfig, sections: str) -> list[str]:
    """Return the overrides of those of Hydra's own settings, with interpolations left as text."""
    words = cast(list[str], OmegaConf.to_container(hydra.overrides.hydra, resolve=False))
    return [word for word in words if re.match(rf"\+*hydra.({sections})", word)]


def _override_dirname(words: Sequence[str], settings: Settings, naming: DictConfig) -> str:
    """Hydra sees only some of the words, so its own name would lack the rest."""
    parts, kept = [], keeping_secrets(settings)
    for word in sorted(words):
        key = word.lstrip("+").partition("=")[0]
        if not key.startswith("hydra") and key not in naming.exclude_keys:
            is_secret = value_at(kept, key) != value_at(settings, key)
            parts.append(word.replace("${", "{") if is_secret else word)
    return str(naming.item_sep.join(parts).replace("=", naming.kv_sep))

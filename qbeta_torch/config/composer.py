"""Has Hydra compose the user's files and groups, and adds the values of a command line."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qbeta_torch.config.auto import AUTO
from qbeta_torch.config.defaults import require_known_domain
from qbeta_torch.config.settings import (
    Settings,
    from_arguments,
    from_file,
    is_of_a_run,
    merged,
    parse_override,
)
from qbeta_torch.config.sources import CONF, USERS_FILE, agent_names, domain_names, hydra_reading
from qbeta_torch.errors import InputError, brief, suggestion

HYDRA_PATHS = ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir")

Lift = Callable[[Settings], Settings]


class Composed(NamedTuple):
    """What Hydra made of a command line."""

    given: Settings
    hydra: DictConfig  # Hydra's own settings


class Composer:
    """`folders` are those of --config-dir, and `name` is that of --config-name.

    `lift` completes the settings in a run's own config.yaml, which may be older than some keys.
    """

    def __init__(
        self, folders: Sequence[str] = (), name: str | None = None, lift: Lift = dict
    ) -> None:
        self._lift = lift
        self._folders = [Path(folder).expanduser().resolve() for folder in folders]
        for given, folder in zip(folders, self._folders, strict=True):
            if not folder.is_dir():
                raise InputError(f"--config-dir {given} is not a folder.")
        self._file = self._find(name) if name else None
        self._composed: dict[tuple[str | None, ...], Composed] = {}

    def compose(self, arguments: Sequence[str]) -> Composed:
        file, overrides, values = self._sort(arguments)
        key = (file, *overrides)
        if key not in self._composed:  # a sweep asks once for each job
            self._composed[key] = self._compose(file, overrides)
        given, hydra = self._composed[key]
        return Composed(merged(given, values), deepcopy(hydra))

    def started(self, file: str | None = None) -> AbstractContextManager[GlobalHydra]:
        folders = list(self._folders)
        if file and "defaults" in from_file(file):
            folders.append(Path(file).expanduser().resolve().parent)
        return hydra_reading(file, folders)

    def show_info(self, topic: str, arguments: Sequence[str]) -> None:
        file, overrides, _ = self._sort(arguments)
        root = logging.getLogger()  # Hydra prints through it, and leaves it at DEBUG
        handlers, level, root.handlers = root.handlers, root.level, []
        try:
            with _explained(), self.started(file) as started:
                assert started.hydra
                started.hydra.show_info(topic, USERS_FILE if file else "config", overrides)
        finally:
            root.handlers = handlers
            root.setLevel(level)

    def _compose(self, file: str | None, overrides: list[str]) -> Composed:
        with _explained(overrides), self.started(file):
            load = partial(compose, USERS_FILE if file else "config", return_hydra_config=True)
            config = load(overrides)
            # The package has defaults of its own for some launchers and sweepers.
            choices = config.hydra.runtime.choices
            groups = {f"jobs/{kind}": choices[f"hydra/{kind}"] for kind in ("launcher", "sweeper")}
            if own := [f"{k}={v}" for k, v in groups.items() if self._has(f"{k}/{v}.yaml")]:
                config = load([*overrides, *own])
        given = cast(Settings, OmegaConf.to_container(config))
        del given["hydra"]
        choice = config.hydra.runtime.choices.get("domain")
        domain = given.setdefault("domain", {}) if choice else {}
        if choice and domain.get("name") not in domain_names():  # a preset of the user's own
            domain["name"] = "gym"
        return Composed(self._lift(given) if file and is_of_a_run(file) else given, config.hydra)

    def _sort(self, arguments: Sequence[str]) -> tuple[str | None, list[str], Settings]:
        """Return the user's file, the overrides that Hydra applies, and the other values."""
        overrides, others = [], []
        for word in arguments:
            key, _, text = word.lstrip("+~").partition("=")
            group = key.partition("@")[0]
            if key in HYDRA_PATHS:
                overrides.append(f"{key}={quoted(text)}")
            elif for_hydra([word]):
                overrides.append(word)
            elif key == "domain" and isinstance(name := parse_override(word).value(), str):
                if not self._has(f"domain/{name}.yaml"):
                    require_known_domain(name)
                overrides.append(word.lstrip("+"))
            elif key == "agent" and text in (*agent_names(), AUTO):
                others.append(word)  # a value, so that it beats any file's
            elif key == "agent" and not text.startswith("{"):
                overrides.append(word.lstrip("+"))
            elif group != "domain" and self._has(group) and not text.startswith("{"):
                overrides.append(word)
            else:
                others.append(word)
        values = from_arguments(others)
        return _file_of(values) or self._file, overrides, values

    def _has(self, name: str) -> bool:
        return bool(name) and any((folder / name).exists() for folder in (CONF, *self._folders))

    def _find(self, name: str) -> str | None:
        for folder in self._folders:
            for path in (folder / name, folder / f"{name}.yaml"):
                if path.is_file():
                    return str(path)
        if name.removesuffix(".yaml") != "config":
            raise InputError(f"--config-name {name}: no such file in any --config-dir.")
        return None


def with_files(given: Settings, lift: Lift = dict) -> Settings:
    """Replace the keys `config` and `experiment` by those files' settings, which the rest beat."""
    given = dict(given)
    file, experiment = _file_of(given), given.pop("experiment", None)
    words = [f"config='{file}'"] if file else []
    words += [f"+experiment={experiment}"] if experiment else []
    return merged(Composer(lift=lift).compose(words).given, given) if words else given


def for_hydra(arguments: Sequence[str]) -> list[str]:
    return [word for word in arguments if re.match(r"[+~]*hydra[./]", word)]


def quoted(text: str) -> str:
    """Hydra's grammar has no room for "=", brackets or non-ASCII letters outside quotes."""
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    return QuotedString(text, Quote.single).with_quotes()


def _file_of(settings: Settings) -> str | None:
    path: Any = settings.pop("config", None)
    if path is not None and not isinstance(path, str):
        raise InputError(f"config={brief(path)} is not accepted. Expected a YAML file's path.")
    return path


@contextmanager
def _explained(overrides: Sequence[str] = ()) -> Iterator[None]:
    """Hydra's advice, to add a + or look along its search path, mostly does not apply here."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, ValueError, AttributeError) as error:
        if isinstance(error, InputError):
            raise
        reason = " ".join(str(error).partition("Config search path:")[0].split())
        if missing := re.search(r"Could not find '([^']*)/([^']*)'", reason):
            known = list(getattr(error, "options", None) or [])
            reason = f"There is no {missing[1]}={missing[2]}. Expected one of {', '.join(known)}."
            reason += suggestion(missing[2], known) or " Your own need --config-dir."
        elif unknown := re.match(r"Could not override '(hydra\.launcher\.[^']*)'", reason):
            chosen = [
                word.partition("=")[2] for word in overrides if word.startswith("hydra/launcher=")
            ]
            reason = (
                f"The {chosen[-1]} launcher has no key {unknown[1]}."
                if chosen
                else f"{unknown[1]} needs a launcher that has it, such as hydra/launcher=joblib."
            )
        elif error.__cause__:
            reason += f": {' '.join(str(error.__cause__).split())[:300]}"
        raise InputError(reason) from error

"""Where Hydra finds config files, and how it reads them.

What Hydra composes from these sources is what the user *gave*: their files, experiments and
choices of groups. The package's own defaults are left out here and filled in afterwards, because
a resumed run has its own saved settings in their place.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from hydra import initialize, version
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

from qbeta_torch.config.settings import Settings, from_file, from_yaml, merged
from qbeta_torch.errors import InputError
from qbeta_torch.files import read_text

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; a checkout has it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
USERS_FILE = "your_file"  # the name under which Hydra knows config=FILE

DOMAIN = "(override )?/?domain"  # in a list of defaults
JOB_GROUPS = [{"optional jobs/launcher": None}, {"optional jobs/sweeper": None}]
# Empty folders mean that the user named none.
HYDRA = {"job": {"name": "qbeta"}, "run": {"dir": ""}, "sweep": {"dir": "", "subdir": ""}}
# What stands for conf/config.yaml.
SKELETON = {"defaults": ["_self_", *JOB_GROUPS, {"domain": None}, {"agent": None}], "hydra": HYDRA}


def domain_names() -> list[str]:
    return sorted(path.stem for path in (CONF / "domain").glob("*.yaml"))


def agent_names() -> list[str]:
    return sorted(path.stem for path in (CONF / "agent").glob("*.yaml"))


@contextmanager
def own_hydra() -> Iterator[None]:
    """Hydra allows one instance, and the caller or an environment may be a Hydra application."""
    outer = GlobalHydra.instance().hydra
    base = version.VersionBase.instance().version_base
    GlobalHydra.instance().clear()
    try:
        yield
    finally:
        if outer:
            version.VersionBase.instance().version_base = base
        GlobalHydra.instance().hydra = outer


@contextmanager
def hydra_reading(file: str | None, folders: Sequence[Path]) -> Iterator[GlobalHydra]:
    """Start a Hydra that finds the user's file, the package's conf/ and the user's folders."""
    for plugin in (FolderSource, UsersFileSource, SearchPath):
        Plugins.instance().register(plugin)
    with own_hydra():
        SearchPath.sources = [f"qbeta-file://{file}"] if file else []
        SearchPath.sources += [f"qbeta://{folder}" for folder in (CONF, *folders)]
        try:
            initialize(config_path=None, job_name="qbeta", version_base="1.3")
        finally:
            SearchPath.sources = []
        yield GlobalHydra.instance()


class SearchPath(SearchPathPlugin):
    """Every Hydra in this process asks it, so it is empty but while ours starts."""

    sources: ClassVar[list[str]] = []

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for source in self.sources:
            search_path.append("main" if source.endswith(str(CONF)) else "command-line", source)


class FolderSource(ConfigSource):
    """Reads files as people save them, which Hydra's own reader does not."""

    @staticmethod
    def scheme() -> str:
        return "qbeta"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return Path(self.path, _file_name(config_path)).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        paths = sorted(Path(self.path, config_path).iterdir())
        groups = [p.name for p in paths if p.is_dir() and results_filter != ObjectType.CONFIG]
        files = [p.stem for p in paths if p.suffix == ".yaml"]
        return groups if results_filter == ObjectType.GROUP else groups + files

    def load_config(self, config_path: str) -> ConfigResult:
        name = _file_name(config_path)
        path, own = Path(self.path, name), Path(self.path) == CONF
        text = read_text(path, "a YAML file of settings")
        content: Settings
        if own and name == "config.yaml":
            content = SKELETON
        elif own and path.parent.name == "domain":
            content = {"domain": {"name": path.stem}}
        elif own and path.parent.name == "agent":
            content = {"agent": path.stem}
        else:
            content = from_yaml(text, str(path), as_settings=not name.startswith("hydra/"))
            if not content and name.startswith("experiment/"):
                raise InputError(f"{path} holds no settings. Expected lines such as 'beta: 0.5'.")
        # Hydra looks for this on the first line alone, where people often put a comment.
        package = re.match(r"(?:\s*#.*\n)*?\s*#\s*@package\s+(\S+)", text)
        unstated = "_global_" if name.startswith(("experiment/", "agent/")) else None
        return self._result(content, {"package": package[1] if package else unstated})

    def _result(self, content: Settings, header: dict[str, str | None]) -> ConfigResult:
        where = f"{self.scheme()}://{self.path}"
        return ConfigResult(self.provider, where, OmegaConf.create(content), header)


class UsersFileSource(FolderSource):
    """One file, as the primary config, in the place of the package's."""

    @staticmethod
    def scheme() -> str:
        return "qbeta-file"

    def is_group(self, config_path: str) -> bool:
        return False

    def is_config(self, config_path: str) -> bool:
        return config_path.removesuffix(".yaml") == USERS_FILE

    def load_config(self, config_path: str) -> ConfigResult:
        content = from_file(self.path)
        listed = content.get("defaults", [])
        if not isinstance(listed, list):
            raise InputError(f"{self.path}: defaults must be a list, such as [{{domain: chain}}].")
        entries = [entry for entry in listed if entry not in ("config", "/config")]
        # The file's domain is the group's default, so that an experiment or domain=… beats it.
        chosen = [next(iter(entry.values())) for entry in entries if _chooses(entry, DOMAIN)]
        domain = content.get("domain")
        if isinstance(domain, dict) and domain.get("name") in domain_names():
            chosen.append(domain.pop("name"))
        entries = [entry for entry in entries if not _chooses(entry, DOMAIN)]
        entries += ["_self_"] * ("_self_" not in entries)
        entries.sort(key=lambda entry: "override " in str(entry))  # Hydra wants those last
        agent = [] if any(_chooses(entry, "/?agent") for entry in entries) else [{"agent": None}]
        defaults = [*JOB_GROUPS, {"domain": chosen[-1] if chosen else None}, *agent, *entries]
        whole = merged({"hydra": HYDRA}, content | {"defaults": defaults})
        return self._result(whole, {"package": None})


def _file_name(config_path: str) -> str:
    return config_path.removesuffix(".yaml") + ".yaml"


def _chooses(entry: Any, group: str) -> bool:
    return isinstance(entry, dict) and bool(re.fullmatch(group, "".join(entry)))

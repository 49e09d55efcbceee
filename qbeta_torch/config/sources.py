"""Where Hydra finds config files, and how it reads them.

What Hydra composes from these sources is what the user *gave*: their files, experiments and
choices of groups. The package's own defaults are left out here and filled in afterwards, because
a resumed run, and the defaults that follow from other settings, need to tell the two apart.
"""

import re
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.plugins.config_source import ConfigResult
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


class FolderSource(FileConfigSource):
    """Reads files as people save them, which Hydra's own reader does not."""

    @staticmethod
    def scheme() -> str:
        return "qbeta"

    def load_config(self, config_path: str) -> ConfigResult:
        name = self._normalize_file_name(config_path)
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

    def available(self) -> bool:
        return True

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


def _chooses(entry: Any, group: str) -> bool:
    return isinstance(entry, dict) and bool(re.fullmatch(group, "".join(entry)))

"""Runs that differ in their seed alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qbeta_torch.reports.reading import StoredRun

# These name a group first. Others, such as a domain's defaults, often just follow from them.
LEADING_KEYS = ("domain.name", "domain.id", "algorithm", "beta", "zeta")


@dataclass(frozen=True)
class Group:
    """Runs that differ only in their seeds."""

    settings: dict[str, Any]  # of the keys that differ between groups
    runs: list[StoredRun]

    def label(self, keys: Sequence[str]) -> str:
        return ", ".join(f"{key}={shown(self.settings[key])}" for key in keys)


def differing_keys(runs: Sequence[StoredRun]) -> list[str]:
    keys = dict.fromkeys([*LEADING_KEYS, *(key for run in runs for key in run.settings)])
    return [key for key in keys if len({repr(run.settings.get(key)) for run in runs}) > 1]


def grouped(runs: Sequence[StoredRun], keys: Sequence[str]) -> list[Group]:
    groups: dict[str, Group] = {}
    for run in runs:
        settings = {key: run.settings.get(key) for key in keys}
        groups.setdefault(repr(settings), Group(settings, [])).runs.append(run)
    return sorted(groups.values(), key=lambda group: list(map(_order, group.settings.values())))


def naming_keys(groups: Sequence[Group]) -> list[str]:
    """As few keys as tell the groups apart."""

    def count(keys: list[str]) -> int:
        return len({repr([group.settings[key] for key in keys]) for group in groups})

    chosen: list[str] = []
    for key in groups[0].settings:
        if count([*chosen, key]) > count(chosen):
            chosen.append(key)
    return chosen


def shown(value: Any) -> str:
    """As it would be typed."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _order(value: Any) -> tuple[int, float, str]:
    return (0, value, "") if isinstance(value, int | float) else (1, 0, str(value))

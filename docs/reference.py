"""Brings the tables of keys in settings.md up to date: python docs/reference.py

The schema says which keys there are and what each takes, and conf/ gives their defaults. A key's
meaning is written in the page itself, so a new key needs a row there: | `key` | | | Its meaning |
"""

import re
from pathlib import Path

from qbeta_torch.config.defaults import defaults_for
from qbeta_torch.config.schema import Config, accepted_values
from qbeta_torch.config.settings import as_typed, value_at

PAGE = Path(__file__).with_name("settings.md")
ROW = re.compile(r"(?m)^\| `([\w.]+)` \|[^|\n]*\|[^|\n]*\| (.*) \|\n")


def updated(page: str) -> str:
    takes = {k: text for k, text in accepted_values(Config) if not text.startswith("keys such as")}
    if missing := takes.keys() - {key for key, _ in ROW.findall(page)}:
        raise SystemExit(f"{PAGE.name} needs a row for each of: {', '.join(sorted(missing))}")
    defaults = defaults_for({"domain": {"name": "gym"}})
    defaults["domain"]["name"] = defaults_for({})["domain"]["name"]

    def row(found: re.Match[str]) -> str:
        key, meaning = found.groups()
        if key not in takes:
            return ""
        accepted = re.sub(r"\{.*?\}|\[[\w.,\[\]]*\]", r"`\g<0>`", takes[key])
        return f"| `{key}` | `{as_typed(value_at(defaults, key))}` | {accepted} | {meaning} |\n"

    return ROW.sub(row, page)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text("utf-8")), "utf-8")

"""The folders import one way, as docs/architecture.md says."""

import ast

import pytest
from helpers import ROOT

from qbeta_torch.fingerprint import fingerprint

PACKAGE = ROOT / "qbeta_torch"
BASE = {"errors", "files", "schedules", "fingerprint", "colours", "compiling", "archives"}
ACTING = {"domains", "options", "agent"}
CORE = ACTING | {"reference", "replay", "discovery", "learning", "evaluation"}
MAY_IMPORT = {
    "domains": set(),
    "options": {"domains"},
    "reference": {"domains", "options"},
    "agent": {"domains", "options"},
    "replay": ACTING,
    "learning": ACTING | {"replay"},
    "discovery": ACTING | {"replay", "learning"},
    "evaluation": ACTING | {"reference"},
    "config": {"options"},
    "assembly": CORE | {"config"},
    "storage": {"agent", "config", "assembly"},
    "training": CORE | {"config", "assembly", "storage"},
    "sweeps": {"config", "storage", "training"},
    "reports": {"config", "storage"},
    "gallery": CORE | {"reports"},
    "studies": CORE | {"config", "assembly", "storage", "training", "sweeps", "reports"},
} | {name: set() for name in BASE}
SOURCES = [
    path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.stem in MAY_IMPORT
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                words = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if words[0] == "qbeta_torch":
                    yield words[1] if len(words) > 1 else "api"


def test_folders_import_one_way():
    wrong = []
    for path in SOURCES:
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = MAY_IMPORT[part] | BASE | {part}
        wrong += [(path.name, other) for other in imported_parts(path) if other not in allowed]
    assert len(SOURCES) > 80
    assert wrong == []


def test_a_fingerprint_refuses_a_pattern_without_files():
    with pytest.raises(FileNotFoundError, match=r"runs/loop\.py"):
        fingerprint("errors.py", "runs/loop.py")

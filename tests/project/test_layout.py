"""The folders import one way, as docs/architecture.md says."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

from qbeta_torch.fingerprint import fingerprint

PACKAGE = ROOT / "qbeta_torch"
BASE = {"errors", "files", "schedules", "fingerprint", "colours", "compiling", "archives"}
BASE |= {"hashing", "hints"}
ACTING = {"domains", "options", "agent"}
CORE = ACTING | {"reference", "replay", "discovery", "learning", "evaluation", "loop"}
MAY_IMPORT = {
    "domains": set(),
    "options": {"domains"},
    "reference": {"domains", "options"},
    "agent": {"domains", "options"},
    "replay": ACTING,
    "learning": ACTING | {"replay"},
    "discovery": ACTING | {"replay", "learning"},
    "evaluation": ACTING | {"reference"},
    "fast": ACTING | {"reference", "replay", "learning"},
    "loop": ACTING | {"replay", "learning", "discovery"},
    "config": {"options"},
    "assembly": CORE | {"config", "fast"},
    "storage": {"agent", "config", "assembly"},
    "training": CORE | {"config", "assembly", "storage"},
    "sweeps": {"config", "storage", "training"},
    "reports": {"config", "storage"},
    "exporting": ACTING,
    "gallery": CORE | {"reports"},
    "studies": CORE | {"config", "assembly", "storage", "training", "sweeps", "reports", "gallery"},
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


def test_numba_stays_in_the_simulators_the_reference_learners_and_one_folder():
    texts = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in SOURCES}
    kernels = {path: text.count("\n@jit") + text.count("\n@kernel") for path, text in texts.items()}
    folders = {path.parent.name for path, count in kernels.items() if count}
    assert folders == {"fast", "learning", "replay", "pinball", "reference"}
    assert sum(count for path, count in kernels.items() if path.parts[0] == "fast") <= 25


def test_a_cached_kernel_follows_a_change_in_another_file():
    shutil.copytree(PACKAGE, "qbeta_torch", ignore=shutil.ignore_patterns("__pycache__"))
    call = "from qbeta_torch.reference.steering import *; print(steer(0, 0, 0, 0, np.eye(2), 0))"

    def action():
        return subprocess.check_output([sys.executable, "-Bc", call], text=True).strip()

    assert action() == "0"
    assert list(Path("qbeta_torch").rglob("*.nbi"))
    constants = Path("qbeta_torch/options/landmarks.py")
    constants.write_text(constants.read_text().replace("TOLERANCE = 0.1", "TOLERANCE = 9.0"))
    assert action() == "4"


def test_hydra_is_used_through_its_public_api():
    paths = [*PACKAGE.rglob("*.py"), *ROOT.glob("hydra_plugins/*.py")]
    private = re.compile(r"hydra\._|from hydra\S* import _|unittest")
    assert [path.name for path in paths if private.search(path.read_text("utf-8"))] == []

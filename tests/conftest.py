import os

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import sys

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The online learner takes half a minute to compile, so its own tests come first. Notebook 4
    would otherwise compile it once in each of its processes.
    """
    items.sort(key=lambda item: item.path.name != "test_online.py")


@pytest.fixture(autouse=True)
def without_pictures(request, monkeypatch):
    """Drawing takes half of a tiny run's time, so only tests marked `draws` do it."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("qbeta_torch.training.monitor.Monitor.draw", lambda *_: None)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    """A module that a test writes there must not stand in for another test's of the same name.

    So the folder leaves the import path afterwards, and its modules are forgotten.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    before = set(sys.modules)
    yield
    for name in sys.modules.keys() - before:
        file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if str(file).startswith(str(tmp_path)):
            del sys.modules[name]

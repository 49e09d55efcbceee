import os

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import gc
import pkgutil
import sys

import psutil
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

DRAW = "qbeta_torch.training.monitor.Monitor.draw"
CHECK_STEPS = "qbeta_torch.reference.model.CHECK_STEPS"
WAIT = "qbeta_torch.training.dashboard._wait_to_sort_last"
TRIMMED = {
    WAIT: lambda _: None,
    DRAW: lambda *_: None,
    CHECK_STEPS: 50,
    "qbeta_torch.domains.gym_domain.PATIENCE": 2000,
    "qbeta_torch.evaluation.video.MAX_FRAMES": 40,
    "qbeta_torch.gallery.gallery.MAX_LEAD_IN": 30,
    "qbeta_torch.gallery.use.MAX_LEAD_IN": 30,
    "qbeta_torch.gallery.use.MAX_SOLO_STEPS": 12,
}


# Long runs, each of code that a quicker test covers too. `pytest -m slow` runs them.
SLOW = (
    "test_a_requeued_job_resumes",
    "test_a_killed_job_does_not_lose_the_others",
    "test_a_search_outlives_failed_trials",
    "test_signals_save_and_say_how_to_go_on[15-",
    "test_killed_at_random_moments_and_during_a_write[acrobot",
    "test_it_trains_resumes_exactly_and_makes_a_video[ale_py",
    "test_a_notebook_runs_and_is_stored_with_its_pictures[4",
    "test_a_notebook_runs_and_is_stored_with_its_pictures[5",
    "test_the_suite_runs_and_keeps_what_is_done",
    "test_the_study_runs_in_its_quick_form",
    "test_a_study_writes_figures_tables_and_verdicts[cliffwalk",
    "test_a_peer_is_scored_as_stable_baselines_scores_it",
    "test_whole_episodes_agree[minigrid",
    "test_the_gold_is_found_despite_every_habit",
    "test_novelty_goes_further",
    "test_replayed_successes_bias_a_slippery_grid",
    "test_a_soft_policy_is_learned_and_judged",
    "test_continuous_actions_through_own_options",
    "test_every_kind_of_observation[",
    "test_a_t_maze_needs_history",
    "test_pinball_without_landmarks_in_seconds",
    "test_pinball_beats_options_run_to_their_end",
)


def pytest_itemcollected(item):
    if item.name.startswith(SLOW):
        item.add_marker("slow")


def pytest_collection_finish():
    """Every full collection would otherwise walk all of torch's objects again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def trimmed():
    """Pictures, long clips, checking a transition table and waiting for a new event file's name
    take most of a tiny run's time. Yields what is replaced.
    """
    whole = {name: pkgutil.resolve_name(name) for name in TRIMMED}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in TRIMMED.items():
            patch.setattr(name, value)
        yield whole


@pytest.fixture(autouse=True)
def untrimmed(request, monkeypatch, trimmed):
    if request.node.get_closest_marker("draws"):
        monkeypatch.setattr(DRAW, trimmed[DRAW])
    if request.path.parent.name in ("storage", "sweeps", "training"):  # they read resumed curves
        monkeypatch.setattr(WAIT, trimmed[WAIT])
    if request.path.name == "test_solver.py":
        monkeypatch.setattr(CHECK_STEPS, trimmed[CHECK_STEPS])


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


@pytest.fixture
def no_process_is_left():
    before = set(psutil.Process().children())
    yield
    left = set(psutil.Process().children()) - before
    assert [each for each in left if "resource_tracker" not in " ".join(each.cmdline())] == []

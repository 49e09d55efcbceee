"""Discovered options: their targets, what they find, and their reuse."""

import json
import re
import shlex
import shutil
from collections import Counter
from copy import deepcopy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import (
    TINY,
    TwoViews,
    as_arguments,
    assert_same_run,
    crash,
    curves,
    edit_checkpoint,
    full_run,
    tiny_run,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import subspace_angles

import qbeta_torch
from benchmarks.eigenfunctions import exact_eigenfunctions
from qbeta_torch import Discovery, InputError, Option
from qbeta_torch.agent.states import States
from qbeta_torch.cli import main
from qbeta_torch.discovery.cells import Cells
from qbeta_torch.discovery.counts import VisitCounts
from qbeta_torch.domains.parts import Hint, Leaf, Part, Reading
from qbeta_torch.domains.rooms import FOUR, LAYOUTS
from qbeta_torch.storage.checkpoint import read_checkpoint


@given(st.integers(0, 10**6), st.integers(1, 7))
def test_retrace_equals_its_sum_of_errors(seed, length):
    rng, count, actions = np.random.default_rng(seed), 3, 4
    q = rng.normal(size=(length + 1, count, actions))
    pi = rng.dirichlet(np.ones(actions), (length + 1, count))
    taken, reward = rng.integers(actions, size=(length, count)), rng.normal(size=(length, count))
    chance, last = rng.uniform(0.05, 1, taken.shape), rng.random(taken.shape) < 0.2
    discount = 0.9 * (rng.random(taken.shape) < 0.8)
    arrays = (q[1:], pi[1:], taken, chance, reward, discount, last)
    targets = qbeta_torch.retrace_targets(*map(torch.tensor, arrays))
    for first, b in np.ndindex(taken.shape):
        expected, weight = q[first, b, taken[first, b]], 1.0
        for t in range(first, length):
            if t > first:
                weight *= discount[t - 1, b] * min(1, pi[t, b, taken[t, b]] / chance[t, b])
            error = reward[t, b] + discount[t, b] * pi[t + 1, b] @ q[t + 1, b]
            expected += weight * (error - q[t, b, taken[t, b]])
            if last[t, b]:
                break
        assert targets[first, b].item() == pytest.approx(expected)


def test_counts_and_first_visits():
    counts, envs = VisitCounts([Part("real", (1,))], 2), np.arange(2)

    def first_visits(*places):
        states = States((np.float32(places)[:, None],), None, None)
        return counts.arrive(states, envs, np.zeros(2, bool)).first_visit.tolist()

    assert first_visits(0, 1) == first_visits(0.5, 0) == [True, True]
    assert first_visits(0, 0.5) == [False, True]
    assert counts.counts([np.float32([[0], [0.5], [1]])]).tolist() == [3, 2, 1]
    assert all(first_visits(place, place) == [True, True] for place in range(2, 4000))


def test_a_count_is_that_of_the_cell_times_that_of_its_rarest_code():
    parts = [Part("codes", (4,), (3, 2)), Part("category", (1,), (2,)), Part("codes", (2,), (4,))]
    counts, rng = VisitCounts(parts, 1), np.random.default_rng(0)
    views, codes, episode = Counter(), Counter(), set()
    for step in range(300):
        view = tuple(rng.binomial([2, 1, 2, 1, 1, 3, 3], 0.15).tolist())
        given = (np.uint8([view[:4]]), np.int64([view[4:5]]), np.uint8([view[5:]]))
        own = [each for each in enumerate(view) if each[0] != 4]
        if fresh := step % 30 == 0:
            episode, saved = set(), deepcopy(counts.state_dict())
            counts = VisitCounts(parts, 1)
            counts.load_state_dict(saved)
        counts.arrive(States(given, None, None), np.arange(1), np.array([fresh]))
        views[view] += 1
        codes.update([] if view in episode else own)
        episode.add(view)
        assert counts.counts(given) == [views[view] * min(codes[each] for each in own)]


@pytest.mark.parametrize("high", [1, 255])
def test_large_planes_fall_in_different_cells(high):
    leaf = Leaf(gym.spaces.Box(0, high, (2, 32, 32), np.uint8), "", Reading("auto"), Hint())
    planes = np.zeros((8, 2, 32, 32), np.uint8)
    planes[np.arange(8), 0, 4 * np.arange(8)] = high
    assert len(set(Cells([leaf.part])([planes]))) == 8


def test_novelty_goes_further(tmp_path):
    """The option needs most of these steps to pull ahead.

    Three seeds are summed: about one run in eight lags, and rounding decides which.
    """
    (tmp_path / "no_goal.txt").write_text(LAYOUTS["twenty_five"].replace("G", "."))
    settings = {"domain": "rooms", "domain.layout": tmp_path / "no_goal.txt", "steps": 40_000}
    settings |= {"learner.replay_ratio": 2, "num_envs": 64}
    settings |= {"evaluation.final_episodes": 1, "network.hidden": [64, 64]}
    reached = {None: 0, "novelty": 0}
    for kind in reached:
        for seed in range(3):
            run = full_run(**settings, discover=kind, seed=seed)
            monitor = torch.load(run.directory / "checkpoints/last.pt")["training"]["monitor"]
            reached[kind] += monitor["visits"]["counts"]["numpy array"].count_nonzero()
            assert run.summary["first_reward_step"] is None
    assert reached["novelty"] > 1.3 * reached[None]


class Generous(Discovery):
    """Pays far more than any task here."""

    count = 2

    def __init__(self, context):
        super().__init__(context)
        self.weights = torch.nn.Linear(self.features, 2)

    def rewards(self, steps):
        return 100 + self.weights(steps.after - steps.before) + self.rng.random()


def test_intrinsic_rewards_leave_the_tasks_values_alone():
    run = full_run(domain="chain", discover=["novelty", Generous], epsilon=0.3, steps=40_000)
    assert run.summary["discovered_steps"] > 10_000
    assert curves(run.directory)["learner/Generous_mean_value"][-1][1] > 100
    assert run.summary["exact"]["rms_error"] < 0.03


def test_an_own_discovery_resumes_exactly_and_its_agent_loads_without_it(monkeypatch):
    settings = {"domain": "rooms", "discover": Generous, "steps": 800, "checkpoint_every": 200}
    crash(monkeypatch, 500, **settings)
    tiny_run(run_dir="run", resume=True, **settings)
    assert_same_run("run", tiny_run(**settings).directory)
    assert len(qbeta_torch.load("run").option_names) == 4


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (type("Mine", (Discovery,), {}), "needs a method rewards"),
        (type("Mine", (Discovery,), {"rewards": lambda *_: [1, 2]}), "Mine.rewards returned"),
        (lambda context: None, "Expected a subclass"),
    ],
)
def test_mistakes_in_a_discovery_are_named(method, message):
    with pytest.raises(InputError, match=message):
        tiny_run(domain="rooms", discover=method)


@pytest.mark.parametrize(
    "settings",
    [
        {"domain": "rooms", "domain.goal": [2, 2], "memory": True, "temperature": 0.2},
        {"domain": "pinball", "learner.compiled": False},
        {"env": TwoViews, "domain.time_limit": 6, "learner.successes": 0.3},
    ],
    ids=["rooms", "pinball", "planes"],
)
def test_discovery_resumes_exactly(settings, monkeypatch):
    settings = settings | {"discover": ["novelty", "eigen"], "steps": 800, "checkpoint_every": 200}
    crash(monkeypatch, 500, **settings)
    tiny_run(run_dir="run", resume=True, **settings)
    assert_same_run("run", tiny_run(**settings).directory)


@pytest.fixture(scope="module")
def discovered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("größe=1")
    (folder / "rooms.txt").write_text(FOUR.replace("G", "."))
    settings = {"domain.layout": folder / "rooms.txt", "evaluation.final_episodes": 1}
    return full_run(
        domain="rooms", discover="eigen", steps=250_000, run_dir=folder / "run", **settings
    ).directory


@pytest.mark.xdist_group("eigen")
def test_eigenoptions_without_any_reward(discovered):
    states, exact = exact_eigenfunctions(3)
    options = qbeta_torch.load_options(discovered)
    learned = np.transpose([option.eigenfunction(states) for option in options[:6:2]])
    assert np.cos(subspace_angles(learned, exact)).min() > 0.9
    for option in options:
        assert isinstance(option, Option)
        starts = [state for state in states if option.can_start(state)]
        ends = [follow(option, state, states) for state in starts]
        assert len(starts) > 30
        assert np.mean(option.eigenfunction(ends) > option.eigenfunction(starts)) > 0.9
        assert np.mean([option.end_probability(state) for state in ends]) > 0.5


def follow(option, state, free):
    for _ in range(30):
        if not option.end_probability(state):
            ahead = state + [-13, 1, 13, -1][option.act(state)]
            state = ahead if ahead in free else state
    return state


@pytest.mark.xdist_group("eigen")
def test_a_run_keeps_its_own_copy_of_reused_options(discovered):
    source = Path(shutil.copytree(discovered, "größe=2"))
    words = ["domain=rooms", f"options=[actions,{{run:{source}}}]", "beta=0.5", "steps=2000"]
    assert main(["train", *words, "run_dir=new", "progress=false"]) == 0
    objects = ["actions", *qbeta_torch.load_options(source)[:2]]
    in_python = tiny_run(domain="rooms", options=objects).directory
    optimum = qbeta_torch.solve(domain="rooms", beta=0.5, options=["actions", {"run": source}])
    assert optimum.start_value == pytest.approx(0.99**19)
    shutil.rmtree(source)
    assert len(qbeta_torch.load("new").option_names) == 12
    assert qbeta_torch.load(in_python).option_names[4:] == ["eigen 1+", "eigen 1-"]
    assert qbeta_torch.train(run_dir="new", resume=True, steps=2560).summary["steps"] == 2560

    gallery = qbeta_torch.show_options("new", episodes=2)
    assert sum(row["share of steps"] for row in gallery.table) == pytest.approx(1, abs=0.01)
    assert [path.name for path in gallery.figures] == ["options.png"]
    assert all(path.exists() for path in gallery.clips.values())


@pytest.mark.xdist_group("eigen")
def test_options_that_do_not_fit_are_refused(discovered):
    for settings, message in [
        ({"domain": "cliffwalk"}, "169.*this domain has.*100"),
        ({"domain": "rooms", "domain.layout": "twenty_five"}, "169.*this domain has.*961"),
        ({"domain": "rooms", "options": {"run": discovered, "only": [8]}}, "options 0 to 7"),
        (
            {"options": [{"run": tiny_run(domain="rooms", steps=8).directory}]},
            "no options to reuse",
        ),
        ({"options": [{"run": "nowhere"}]}, "Cannot read nowhere"),
    ]:
        with pytest.raises(InputError, match=message):
            tiny_run(**{"options": ["actions", {"run": discovered}]} | settings)


def test_the_table_of_use_counts_whole_stretches():
    """At β = 0 an option of the chain runs the ten steps to an end."""
    table = qbeta_torch.show_options(tiny_run(domain="chain", beta=0).directory, episodes=8).table
    assert [(row["mean duration"], row["cut short"]) for row in table] == [(10, 0)] * 2
    assert sum(row["times chosen"] for row in table) == 8


def test_options_are_shown_on_pinball_and_on_outside_environments(capsys, monkeypatch):
    monkeypatch.setattr("qbeta_torch.domains.pinball.env.Pinball.TIME_LIMIT", 50)
    assert (
        main(["options", f"checkpoint={tiny_run(steps=8).directory}", "episodes=1", "out=p"]) == 0
    )
    assert "to (0." in capsys.readouterr().out
    assert Path("p/options.png").stat().st_size > 20_000
    run = tiny_run(env=lambda **k: gym.make("CartPole-v1", **k), discover="eigen", steps=400)
    gallery = qbeta_torch.show_options(
        run.directory, env=lambda **k: gym.make("CartPole-v1", **k), episodes=1
    )
    assert (len(gallery.table), gallery.figures) == (10, [])
    assert "repeat action 0" in gallery.clips


def test_a_run_says_what_discovery_did(capsys):
    settings = as_arguments(TINY | {"progress": True, "run_dir": "run"})
    assert main(["train", "domain=rooms", "discover=novelty", *settings]) == 0
    printed = capsys.readouterr()
    summary = json.loads(Path("run/summary.json").read_text())
    share = np.mean([value for _, value in curves("run")["exploration/share_novelty"]])
    assert summary["discovered_steps"] / summary["steps"] == pytest.approx(share, abs=0.03)
    assert "discovers an option that seeks" in printed.err
    assert f"what it discovered took {summary['discovered_steps'] / 1600:.0%}" in printed.out
    assert printed.out.endswith("qbeta options checkpoint=run\n")


def test_the_novelty_option_is_shown_as_it_was_saved():
    Path("corridor.txt").write_text(f"{'#' * 62}\n#S{'.' * 58}G#\n{'#' * 62}")
    settings = {"domain.layout": "corridor.txt", "domain.time_limit": 100, "steps": 400}
    saved = read_checkpoint(tiny_run(domain="rooms", discover="novelty", **settings).directory)
    trained = saved.training_state()["discovery"]["novelty"]["option_network"]
    torch.testing.assert_close(saved.content["novelty"], trained, rtol=0, atol=0)

    to_the_right = {"head.weight": 0 * trained["head.weight"], "head.bias": torch.eye(4)[1]}
    edit_checkpoint(saved.path, novelty=trained | to_the_right)
    gallery = qbeta_torch.show_options(saved.path, episodes=3)
    assert "it sees 60 (60 to 60) different states" in gallery.text
    assert int(re.search(r"random actions see (\d+)", gallery.text)[1]) < 20
    page = (gallery.directory / "options.md").read_text()
    for path in (gallery.figures[-1], gallery.clips["the novelty option"]):
        assert path.stem == "novelty"
        assert path.exists()
        assert f"({path.name})" in page


def test_the_novelty_option_is_shown_with_memory_and_without_rendering():
    run = tiny_run(
        env=TwoViews, discover="novelty", memory=True, steps=400, **{"domain.time_limit": 1}
    )
    gallery = qbeta_torch.show_options(run.directory, env=TwoViews, episodes=2)
    assert "it sees 2 (2 to 2) different states" in gallery.text
    assert (gallery.figures, gallery.clips) == ([], {})


def test_no_video_is_offered_of_an_own_environment(capsys):
    own = ["domain=gym", "domain.factory._target_=helpers.TwoViews", "domain.time_limit=5"]
    assert main(["train", *own, *as_arguments(TINY | {"steps": 8, "run_dir": "run"})]) == 0
    offered = shlex.split(capsys.readouterr().out.splitlines()[-2])
    assert not any("video" in word for word in offered)
    assert main(offered[offered.index("evaluate") :]) == 0

"""The race's rules, which decide the figures in docs/results.md."""

from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT

from benchmarks.race import report
from benchmarks.race.__main__ import race
from benchmarks.race.course import Point, Stopwatch, Task, first_pass
from benchmarks.race.entries import ENTRIES
from benchmarks.race.heats import Heat
from benchmarks.race.inputs import SameEncoders, SameInputs
from benchmarks.race.peer_runs import course_of, play
from benchmarks.race.peers import DQN, PPO, SoapOptimizer
from benchmarks.race.zoo import ZooSac
from qbeta_torch.agent.reading import Words
from qbeta_torch.assembly.actor import build_actor
from qbeta_torch.assembly.loop import build_loop
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.discovery.discovery import Transitions
from qbeta_torch.learning.soap import Soap
from qbeta_torch.replay.restarts import Restarts

PATH = Task("Path", "domain=rooms domain.time_limit=12 steps=3000", "length", 10, 2, 0.2)


def curve(*scores):
    return [Point(second, 100 * second, score) for second, score in enumerate(scores, 1)]


@pytest.mark.parametrize(
    ("scores", "second"),
    [((12, 10, 9, 12), 2), ((9, 12, 9, 9), 3), ((12, 9, 12, 9), 4), ((9, 12, 9, 11), None)],
)
def test_a_pass_must_be_repeated_or_be_the_last(scores, second):
    assert getattr(first_pass(PATH, curve(*scores)), "seconds", None) == second
    reward = replace(PATH, measure="return", threshold=-10)
    assert getattr(first_pass(reward, curve(*-np.array(scores))), "seconds", None) == second


def test_the_verdict_takes_the_best_peer_and_marks_a_bound():
    soon, late, never = curve(12, 9, 9), curve(12, 12, 12, 12, 9), curve(*[12] * 8)

    def verdict(own, *peers):
        return report.verdict(PATH, {report.OWN: own, **dict(zip("ab", peers, strict=False))})

    assert verdict([soon, soon, never], [late, late, soon], [never] * 3) == "2.50×"
    assert verdict([late] * 3, [never] * 3, [soon] * 3) == "0.40×"
    assert verdict([soon] * 3, [never, never, soon]) == "over 4.00×"
    assert verdict([never] * 3, [soon] * 3) == "under 0.25×"
    assert verdict([never] * 3, [never] * 3) == "undecided"


@pytest.mark.parametrize(("scores", "ends"), [([12, 9, 12, 9, 9], 2.25), ([12] * 30, 32)])
def test_a_run_stops_at_its_second_pass_in_a_row_or_at_the_limit(scores, ends, monkeypatch):
    monkeypatch.setattr(Stopwatch, "seconds", property(lambda _: now))
    scores, now = iter(scores), 0
    stopwatch = Stopwatch(replace(PATH, seconds=32), lambda _: next(scores))
    while stopwatch.goes_on(0):
        now += 0.25
    assert now == ends
    assert [point.seconds for point in stopwatch.curve[:5]] == [1, 1.25, 1.5, 1.75, 2.25]


def parts_of(overrides):
    config = replace(PATH, overrides=overrides).config(0)
    problem = build_problem(config, {})
    return config, problem, build_actor(config, problem, {}, "cpu")


@pytest.mark.parametrize("overrides", ["domain=rooms", "+experiment=minigrid_quick"])
def test_the_peers_get_the_inputs_and_the_bonus_that_this_project_has(overrides):
    if "minigrid" in overrides:
        pytest.importorskip("minigrid")
    config, problem, actor = parts_of(
        f"{overrides} num_envs=3 domain.time_limit=9 network.learn_frequencies=false"
    )
    network = actor.policy.network
    with (
        closing(problem.domain.for_training(3)) as ours,
        closing(problem.domain.for_training(3)) as theirs,
    ):
        rng = np.random.default_rng([0, *b"behaviour"])  # for the same layouts
        rng.random((3, 2))  # which the excursions draw first
        peer = SameInputs(theirs, actor, rng, bonus=2.0)
        loop = build_loop(config, problem, {}, actor, ours, ExitStack())
        # The peers' episodes all run their course.
        loop.collector._settings = replace(loop.collector._settings, restarts=Restarts(3))
        encoders = SameEncoders(peer.observation_space, network)
        for step in range(1, 9):
            loop.collector.step(0)
            window = loop.collector.buffer.windows(
                np.arange(3) * loop.collector.buffer.length + step - 1, 1
            )
            observations, rewards, _, _ = peer.step(window.steps.action[0])
            expected = network.encode([torch.from_numpy(p[1]) for p in window.states.parts])
            assert torch.equal(encoders(torch.from_numpy(observations).float()), expected)
            paid = loop.discoveries[0].rewards(Transitions(window, None))
            np.testing.assert_allclose(rewards, 2 * paid, rtol=1e-6)
        _, _, finished, infos = peer.step(np.zeros(3, np.int64))
        assert finished.all()
        assert all(info["TimeLimit.truncated"] for info in infos)


def test_a_peer_is_scored_as_stable_baselines_scores_it():
    from stable_baselines3.common.evaluation import evaluate_policy

    _, problem, actor = parts_of("domain=cartpole")
    domain, rng = problem.domain, np.random.default_rng
    env = SameInputs(domain.batched(8), actor, rng(0))
    model = PPO(n_envs=8, n_steps=8, batch_size=8, learning_rate=0).build(
        env, actor.policy.network, 0
    )
    task = replace(PATH, measure="return")
    scores = play(model, task, domain, actor, 200, rng(1))
    for score, greedy in zip(scores, (True, False), strict=True):
        mean, deviation = evaluate_policy(model, env, 200, deterministic=greedy, warn=False)
        assert score == pytest.approx(mean, abs=4 * deviation * (2 / 200) ** 0.5)
    assert scores != pytest.approx(scores[::-1], rel=0.1)


def test_the_peers_read_a_mission_as_this_project_does():
    pytest.importorskip("minigrid")
    fetch = replace(PATH, overrides="domain=minigrid domain.id=MiniGrid-Fetch-8x8-N3-v0")
    domain, actor = course_of(fetch.config(0))
    network = actor.policy.network
    words = next(module for module in network.modules() if isinstance(module, Words))
    words.table.data.normal_()  # pairs and places start at 0
    with closing(SameInputs(domain.batched(4), actor, np.random.default_rng(0))) as peer:
        encoded = SameEncoders(peer.observation_space, network)(torch.from_numpy(peer.reset()))
    assert torch.equal(encoded, network.encode([torch.from_numpy(p) for p in peer._states.parts]))


def test_the_zoos_sac_trains_and_is_scored_on_whole_episodes():
    overrides = "domain=gym domain.id=MountainCarContinuous-v0 domain.time_limit=5"
    task = replace(PATH, overrides=overrides, measure="return", threshold=1)
    settings = {"learning_starts": 2, "batch_size": 4, "policy_kwargs": {"net_arch": [8]}}
    points = ZooSac("stable_baselines3", settings).run(task, 0)
    assert settings["policy_kwargs"] == {"net_arch": [8]}  # or a stored run would not match
    assert points[-1].seconds >= task.seconds
    assert all(-0.5 <= point.score < 0 for point in points)  # five pushes, at up to 0.1 each


def test_a_peers_soap_takes_the_steps_that_this_projects_takes():
    theirs, ours = (torch.nn.Parameter(torch.ones(3, 4)) for _ in range(2))
    optimiser, soap = SoapOptimizer([theirs], lr=0.1), Soap([ours])
    for rate in (0.1, 0.05, 0.02):
        optimiser.param_groups[0]["lr"] = rate  # as Stable-Baselines3 sets it
        theirs.grad = torch.randn(3, 4)
        ours.grad = theirs.grad.clone()
        optimiser.step()
        soap.step(rate)
    assert torch.equal(theirs, ours)
    assert not torch.equal(theirs, torch.ones(3, 4))


def test_a_race_resumes(tmp_path, monkeypatch):
    ran = []

    def in_turn(waiting, cores):
        for heat in waiting:
            if heat.stored() is None:
                ran.append(heat.learner)
                heat.run()

    monkeypatch.setattr("benchmarks.race.__main__.run_all", in_turn)
    sizes = {"n_envs": 8, "n_steps": 4, "batch_size": 32, "learning_rate": 1e-3}
    peers = {
        "PPO": PPO(**sizes, bonus=0.1),
        "DQN": DQN(**sizes, buffer_size=999, exploration_steps=99),
    }
    task = replace(PATH, seconds=0.05)
    text = race({task: peers}, [1], tmp_path, [0])
    assert "undecided" in text
    assert (tmp_path / "race.png").stat().st_size > 10_000
    assert len(ran) == 3
    ran.clear()
    assert race({task: peers}, [1], tmp_path, [0]) == text
    assert ran == []
    race({task: peers | {"PPO": PPO(**sizes)}}, [1], tmp_path, [0])
    assert set(ran) == {"PPO"}
    heat = Heat(task, report.OWN, 1, tmp_path, task.overrides)
    assert heat.stored()
    monkeypatch.setattr("benchmarks.race.heats.conditions", lambda: "other code")
    assert heat.stored() is None


def test_every_entry_is_valid(monkeypatch):
    monkeypatch.chdir(ROOT)
    for task, peers in ENTRIES.values():
        assert task.config(0).threads == 1
        assert task.config(0).agent == "general"
        for name, entry in peers.items():
            assert bool(getattr(entry, "bonus", 0)) == ("bonus" in name)


def test_the_peers_bonus_falls_where_real_numbers_never_repeat():
    _, problem, actor = parts_of("domain=pinball options=repeat")
    rng = np.random.default_rng(0)
    peer = SameInputs(problem.domain.batched(64), actor, rng, reward_scale=0, bonus=1.0)
    paid = [peer.step(rng.integers(5, size=64))[1].mean() for _ in range(200)]
    assert np.mean(paid[-20:]) < 0.8  # if each state were its own cell, every step would pay 1

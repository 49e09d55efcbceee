"""A run's folder and output, and the commands and functions that read it."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import TINY, as_arguments, assert_same_run, curves, events, tiny_run
from PIL import Image
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

import qbeta_torch
from qbeta_torch import InputError
from qbeta_torch.cli import main

EVALUATION = {
    "beta",
    "episodes",
    "return_mean",
    "return_std",
    "discounted_return_mean",
    "length_mean",
    "decisions_mean",
    "terminated_fraction",
}


@pytest.mark.parametrize("domain", ["pinball", "chain", "cliffwalk"])
@pytest.mark.draws
def test_train_then_evaluate(domain, capsys):
    assert main(["train", f"domain={domain}", *as_arguments(TINY | {"steps": 4800})]) == 0
    (folder,) = Path("runs").iterdir()
    assert f"evaluate checkpoint={folder}" in capsys.readouterr().out
    for name in ("config.yaml", "train.log", "checkpoints/last.pt", "checkpoints/best.pt"):
        assert (folder / name).stat().st_size
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["steps"], summary["updates"]) == (4800, (4800 - 64) // 32)
    assert 0 < summary["episodes"] < summary["decisions"] < summary["steps"]
    assert summary["evaluation"].keys() == EVALUATION
    logged = curves(folder)
    assert logged["eval/length"] == [(4800, summary["evaluation"]["length_mean"])]
    assert {"eval/return", "train/return", "learner/loss", "learner/mean_trace"} < logged.keys()
    assert events(folder).Tags()["images"] == ["policy"]

    assert (
        main(["evaluate", f"checkpoint={folder}", "episodes=7", "json=true", "video=a/b.gif"]) == 0
    )
    figures = json.loads(capsys.readouterr().out)
    assert (figures.keys(), figures["episodes"]) == (EVALUATION, 7)
    with Image.open("a/b.gif") as video:
        assert video.n_frames > 1


@pytest.mark.parametrize("domain", ["pinball", "cartpole"])
def test_the_seed_alone_decides_the_result(domain):
    first = tiny_run(domain=domain, seed=1)
    torch.rand(3)
    assert_same_run(first.directory, tiny_run(domain=domain, seed=1).directory)
    with pytest.raises(AssertionError):
        assert_same_run(first.directory, tiny_run(domain=domain, seed=2).directory)


def test_evaluating_more_often_changes_nothing_that_is_learned():
    often = tiny_run(domain="chain", **{"evaluation.every": 400}).agent
    assert (often.q_values(range(19)) == tiny_run(domain="chain").agent.q_values(range(19))).all()


def test_a_runs_config_repeats_it():
    first = tiny_run(domain="cliffwalk", beta={"start": 0, "end": 1}, seed=5).directory
    assert_same_run(first, qbeta_torch.train(config=first / "config.yaml").directory)


def test_a_runs_config_from_before_a_key_existed_does_without_it():
    path = tiny_run(steps=8).directory / "config.yaml"
    assert "  gap_scale: 3.0\n" in path.read_text()
    path.write_text(path.read_text().replace("  gap_scale: 3.0\n", ""))
    repeated = qbeta_torch.train(config=path).directory
    assert "gap_scale: 1.0" in (repeated / "config.yaml").read_text()


def test_training_and_loading_leave_torch_as_they_found_it():
    before = torch.get_rng_state(), torch.get_num_threads()
    qbeta_torch.load(tiny_run(domain="chain", threads=2).directory)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert torch.get_num_threads() == before[1]


def test_evaluation_counts_long_episodes_as_often_as_short_ones():
    """At β = 1 the chain is a random walk, which takes 10² steps on average to leave."""
    figures = qbeta_torch.evaluate(tiny_run(domain="chain", beta=1).directory, episodes=4000)
    assert figures["length_mean"] == pytest.approx(100, abs=4)
    assert figures["terminated_fraction"] == 1


@pytest.mark.draws
def test_an_unlearned_beta_is_run_and_said_to_be_unlearned(caplog):
    run = tiny_run(domain="chain", beta=0.5, extra_betas=[1])
    qbeta_torch.evaluate(run.directory, beta=1)
    assert "not learned" not in caplog.text
    figures = qbeta_torch.evaluate(run.directory, beta=0)
    assert (figures["beta"], figures["length_mean"]) == (0, 10)
    assert figures["return_mean"] * 0.99**9 == pytest.approx(figures["discounted_return_mean"])
    assert "beta=0 was not learned" in caplog.text
    with pytest.raises(InputError, match=r"has the values of beta = 0\.5, 1\.0"):
        run.agent.q_values([0], beta=0.7)
    assert "return_against_beta" in events(run.directory).Tags()["images"]


def test_predict_carries_the_running_option():
    agent = tiny_run(domain="chain", beta=0).agent
    middle = np.full(200, 9)
    first, state = agent.predict(middle)
    assert set(first) == {0, 1}
    assert (agent.predict(middle, state)[0] == first).all()
    restarted = agent.predict(middle, state, episode_start=np.arange(200) < 100)[0]
    assert (restarted[100:] == first[100:]).all()
    assert (restarted[:100] != first[:100]).any()
    assert gym.spaces.Discrete(2).contains(agent.predict(9)[0])
    masks = np.tile([1, 0], (200, 1))
    assert not agent.predict(middle, episode_start=True, action_masks=masks)[0].any()


@pytest.mark.parametrize("observations", [[19], [-1], [0.5], [[1, 2]]])
def test_observations_outside_the_space_are_refused(observations):
    with pytest.raises(InputError, match=r"Discrete\(19\)"):
        tiny_run(domain="chain", steps=8).agent.q_values(observations)


@pytest.mark.parametrize(
    ("domain", "env_id"), [("chain", "qbeta/Chain-v0"), ("cartpole", "CartPole-v1")]
)
def test_stable_baselines_evaluates_an_agent_alike(domain, env_id):
    folder = tiny_run(domain=domain, beta=0.3).directory
    env = make_vec_env(env_id, 20, seed=0)
    _, lengths = evaluate_policy(qbeta_torch.load(folder), env, 600, return_episode_rewards=True)
    ours = qbeta_torch.evaluate(folder, episodes=600)["length_mean"]
    assert ours == pytest.approx(np.mean(lengths), abs=4 * np.std(lengths) * (2 / 600) ** 0.5)


def test_a_schedule_does_not_hide_the_extra_beta_it_ends_on():
    agent = tiny_run(domain="chain", beta={"start": 0, "end": 1}, extra_betas=[1]).agent
    assert (agent.q_values([0], beta=1) != agent.q_values([0])).all()

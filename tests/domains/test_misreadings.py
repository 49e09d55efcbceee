"""Observations, limits and successes are read rightly, or the run says that they are not."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import Countdown, countdown, curves, tiny_run

import qbeta_torch
from qbeta_torch import InputError
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.cli import main
from qbeta_torch.config.defaults import fresh_config


def with_entries(*keys):
    return countdown(
        observation_space=spaces.Dict([(key, spaces.Box(0, 4, (1,))) for key in keys]),
        look=lambda self: {key: np.float32([self.left if key == "a" else 1]) for key in keys},
    )


def test_dict_entries_are_matched_by_name():
    run = tiny_run(env=with_entries("a", "b"))
    seen = {"a": [3.0], "b": [1.0]}
    swapped = qbeta_torch.load(run.directory, env=with_entries("b", "a"))
    assert (swapped.q_values(seen) == run.agent.q_values(seen)).all()
    with pytest.raises(InputError, match=r"trained with the observations.*'b'.*not.*'c'"):
        qbeta_torch.load(run.directory, env=with_entries("a", "c"))


@pytest.mark.parametrize("value", [256, -1])
def test_whole_numbers_do_not_wrap_into_a_byte(value):
    space = spaces.Box(0, 255, (4, 4, 1), np.int64)
    env = countdown(observation_space=space, look=lambda _: np.full((4, 4, 1), value))
    with pytest.raises(InputError, match="is outside"):
        tiny_run(env=env)


@pytest.mark.parametrize(("offset", "warns"), [(1.7e9, True), (100.0, False)])
def test_differences_that_float32_loses_are_pointed_out(offset, warns, caplog):
    space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    tiny_run(env=countdown(observation_space=space, look=lambda s: np.array([offset + s.left])))
    assert ("float32" in caplog.text) == warns


@pytest.mark.parametrize(
    "wrapper", [gym.wrappers.NormalizeObservation, gym.wrappers.NormalizeReward]
)
def test_running_statistics_are_pointed_out(wrapper, caplog):
    tiny_run(env=lambda: wrapper(Countdown()), steps=8)
    assert "running statistics" in caplog.text


@pytest.mark.parametrize("key", ["is_success", "success"])
def test_the_success_rate_goes_by_each_episodes_last_word(key):
    def info(self):
        self.episode = getattr(self, "episode", 0) + (self.left == 4)
        return {key: self.left > 0 or self.episode % 4 == 0}

    run = tiny_run(env=countdown(info=info), steps=8, **{"evaluation.final_episodes": 64})
    assert run.summary["evaluation"]["success_rate"] == 0.25
    assert curves(run.directory)["eval/success_rate"] == [(8, 0.25)]
    assert "success_rate" not in tiny_run(env=Countdown, steps=8).summary["evaluation"]


def test_evaluate_takes_changes_to_the_domain(capsys):
    lake = {"name": "gym", "id": "FrozenLake-v1", "kwargs": {"is_slippery": False}}
    folder = tiny_run(domain=lake, steps=4000, **{"learner.replay_ratio": 4}).directory
    assert qbeta_torch.evaluate(folder)["return_mean"] == 1
    assert (
        main(["evaluate", f"checkpoint={folder}", "domain.kwargs.is_slippery=true", "json=true"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["return_mean"] < 0.5
    assert qbeta_torch.evaluate(folder, domain={"time_limit": 2})["length_mean"] == 2
    rooms = tiny_run(domain="rooms", steps=8).directory
    with pytest.raises(InputError, match=r"Unknown key 'domain.gaol'"):
        qbeta_torch.evaluate(rooms, domain={"gaol": [1, 2]})
    Path("cell.txt").write_text("SG")
    assert qbeta_torch.evaluate(rooms, domain={"layout": "cell.txt"})["length_mean"] < 20


def test_a_longer_limit_on_minigrid_is_refused_with_advice_that_works():
    pytest.importorskip("minigrid")
    grid = {"name": "minigrid", "id": "MiniGrid-MultiRoom-N6-v0", "time_limit": 130}
    with pytest.raises(InputError, match=r"domain\.kwargs\.max_steps=130"):
        tiny_run(domain=grid, steps=8)
    run = tiny_run(domain=grid | {"kwargs": {"max_steps": 130}}, steps=8)
    assert run.summary["evaluation"]["length_mean"] == 130


def test_a_goal_on_minigrids_last_step_is_a_termination_under_envpool():
    pytest.importorskip("envpool")
    grid = {"name": "minigrid", "id": "MiniGrid-Empty-5x5-v0", "engine": "envpool"}
    env = build_problem(fresh_config({"domain": grid}), {}).domain.batched(1)
    env.reset(np.ones(1, bool), np.random.default_rng(0))
    results = [env.step(np.array([action])) for action in [6] * 95 + [2, 2, 1, 2, 2]]
    assert (results[-1].terminated[0], results[-1].truncated[0]) == (True, False)


def test_an_id_that_only_envpool_has():
    pytest.importorskip("envpool")
    with pytest.raises(InputError, match=r"add domain\.engine=envpool"):
        tiny_run(domain={"name": "gym", "id": "Catch-v0"})
    run = tiny_run(domain={"name": "gym", "id": "Catch-v0", "engine": "envpool"}, steps=160)
    assert qbeta_torch.evaluate(run.directory, episodes=4)["length_mean"] == 9
    with pytest.raises(InputError, match="EnvPool cannot draw Catch-v0"):
        qbeta_torch.evaluate(run.directory, video="v.gif")
    maze = {"name": "gym", "id": "PointMaze_Open-v3", "engine": "envpool", "time_limit": 5}
    figures = tiny_run(domain=maze | {"kwargs": {"continuing_task": False}}, steps=8).summary
    assert (figures["evaluation"]["length_mean"], figures["evaluation"]["success_rate"]) == (5, 0)

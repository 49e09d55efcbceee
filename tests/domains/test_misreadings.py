"""Observations, rewards and successes are read rightly, or the run is refused."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import Countdown, countdown, curves, tiny_run

import qbeta_torch
from qbeta_torch import InputError, RunError
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.cli import main
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.domains.gym_domain import GymDomain

LEARNS = {"gamma": 0.5, "learner.replay_ratio": 8, "learner.learning_rate": 0.01}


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


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_wide_numbers_keep_their_differences(dtype):
    space = spaces.Box(0, 2**60, (1,), dtype)
    env = countdown(observation_space=space, look=lambda s: np.array([10**12 + s.left], dtype))
    run = tiny_run(env=env, **LEARNS)
    dates = 10**12 + np.arange(1, 5, dtype=dtype)[:, None]
    values = qbeta_torch.load(run.directory, env=env).q_values(dates)[:, 2]
    assert values == pytest.approx([7, 10.5, 12.25, 13.125], abs=0.4)


def test_normalised_rewards_are_reported_as_the_task_pays_them():
    def normalised():
        return gym.wrappers.NormalizeReward(countdown(pay=lambda *_: 3.0)())

    run = tiny_run(env=normalised, steps=400)
    assert run.summary["evaluation"]["return_mean"] == 12
    assert {value for _, value in curves(run.directory)["train/return"]} == {12}
    with pytest.raises(InputError, match="NormalizeReward normalises the rewards"):
        tiny_run(env=lambda: gym.wrappers.ClipReward(normalised(), -1, 1))


def test_normalised_observations_are_refused_unless_their_statistics_are_frozen():
    def normalised(running=True):
        env = gym.wrappers.NormalizeObservation(Countdown())
        env.update_running_mean = running
        return env

    with pytest.raises(InputError, match="NormalizeObservation normalises the observations"):
        tiny_run(env=normalised)
    assert tiny_run(env=lambda: normalised(False), steps=8).summary["steps"] == 8


def test_clip_action_has_the_bounds_that_it_clips_to():
    env = countdown(action_space=spaces.Box(-3, 5, (1,)), pay=lambda *_: 0)
    assert GymDomain(lambda: gym.wrappers.ClipAction(env())).actions.space == env.action_space


@pytest.mark.parametrize("processes", [False, True])
def test_empty_entries_are_passed_over(processes):
    entries = {"a": spaces.Box(0, 1, (0,)), "b": spaces.Dict(), "c": Countdown.observation_space}
    env = countdown(
        observation_space=spaces.Dict(entries),
        look=lambda self: {"a": np.zeros(0, np.float32), "b": {}, "c": Countdown.look(self)},
    )
    run = tiny_run(env=env, num_envs=2, **LEARNS, **{"domain.processes": processes})
    assert run.summary["evaluation"]["return_mean"] == 28
    assert run.agent.predict(env().reset()[0])[0] == 2


@pytest.mark.parametrize("last", [None, [], "done"])
def test_the_observation_of_a_termination_may_be_anything(last):
    env = countdown(look=lambda self: Countdown.look(self) if self.left else last)
    assert tiny_run(env=env, **LEARNS).summary["evaluation"]["return_mean"] == 28


@pytest.mark.parametrize(
    ("wrong", "words"),
    [([1.0, 2.0], r"shape \(2,\). Expected \(1,\)"), (None, "None does not fit")],
)
def test_a_wrong_observation_in_mid_run_is_named_and_the_run_saved(wrong, words):
    def look(self):
        self.looks = getattr(self, "looks", 0) + 1
        return wrong if self.looks == 52 else Countdown.look(self)

    with pytest.raises(RunError, match=f"{words}.*Stopped at step 320, and saved"):
        tiny_run(env=countdown(look=look))


def test_a_dead_end_allows_every_action():
    env = countdown(info=lambda self: {"action_mask": [self.left != 2, self.left != 2, False]})
    run = tiny_run(env=env, **LEARNS)
    assert run.summary["evaluation"]["return_mean"] == 10
    assert run.agent.predict([2.0], action_masks=[False] * 3)[0] == 2


def test_loading_neither_resets_nor_steps_the_environment():
    folder = tiny_run(env=Countdown, steps=8).directory
    untouchable = countdown(look=lambda _: pytest.fail("It was moved."))
    assert qbeta_torch.load(folder, env=untouchable).q_values([4.0]).shape == (1, 3)


@pytest.mark.parametrize("key", ["is_success", "success"])
def test_the_success_rate_goes_by_each_episodes_last_word(key):
    def info(self):
        self.episode = getattr(self, "episode", 0) + (self.left == 4)
        return {key: self.left > 0 or self.episode % 4 == 0}

    run = tiny_run(env=countdown(info=info), steps=8, **{"evaluation.final_episodes": 64})
    assert run.summary["evaluation"]["success_rate"] == 0.25
    assert run.summary["evaluation"]["success_once_rate"] == 1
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

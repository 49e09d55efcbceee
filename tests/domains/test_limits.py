"""Episodes are scored whole, and a stated time limit holds."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import OneState, curves, tiny_run

from qbeta_torch import InputError
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.config.defaults import fresh_config


class Lasts(OneState):
    """Pays 1 at each step, and ends after `length` of them."""

    def __init__(self, length, truncates=False, **attributes):
        super().__init__()
        vars(self).update(attributes, length=length, truncates=truncates)

    def reset(self, **settings):
        self.after = 0
        return super().reset(**settings)

    def step(self, action):
        observation, *_ = super().step(action)
        over = -self.after == self.length
        return observation, 1.0, over and not self.truncates, over and self.truncates, {}


class Repeats(gym.Wrapper):
    """A frame skip of three, which also pays 100 at a time limit."""

    def step(self, action):
        total = 0
        for _ in range(3):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += reward + 100 * truncated
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, info


def figures(env, **settings):
    return tiny_run(env=env, **{"steps": 8} | settings).summary["evaluation"]


@pytest.mark.parametrize("more", [{}, {"truncates": True}, {"horizon": 10}, {"max_steps": 1200}])
def test_a_long_episode_is_scored_whole(more):
    found = figures(lambda: Lasts(1200, **more))
    assert found["return_mean"] == 1200
    assert "cut_at" not in found


def test_training_plays_long_episodes_whole_too():
    run = tiny_run(env=lambda: Lasts(1100), num_envs=1, steps=2300, discover=None)
    assert {value for _, value in curves(run.directory)["train/return"]} == {1100}


def test_episodes_with_no_end_are_cut_at_a_length_that_the_summary_states():
    summary = tiny_run(env=OneState, steps=8).summary
    assert (summary["evaluation"]["return_mean"], summary["evaluation"]["cut_at"]) == (1000, 1000)
    assert "cut after 1,000 steps" in summary["warnings"][0]


@pytest.mark.parametrize(("stated", "earned"), [(None, 112), (4, 112), (2, 106), (7, 121)])
def test_a_wrapper_sees_the_limit_wherever_it_is_moved(stated, earned):
    def make():
        return Repeats(gym.wrappers.TimeLimit(OneState(), 12))

    assert figures(make, **{"domain.time_limit": stated})["return_mean"] == earned


def test_a_limit_that_cannot_hold_is_refused():
    longer = {"domain.time_limit": 30}
    with pytest.raises(InputError, match=r"time_limit=30 cannot hold.*after 20 steps"):
        figures(lambda: Lasts(20, truncates=True, max_steps=20), **longer)
    assert figures(lambda: Lasts(99, horizon=20), **longer)["length_mean"] == 30


def pool_of(task, size=1, **settings):
    pytest.importorskip("envpool")
    domain = {"name": "gym", "id": task, "engine": "envpool"} | settings
    env = build_problem(fresh_config({"domain": domain}), {}).domain.batched(size)
    env.reset(np.ones(size, bool), np.random.default_rng(0))
    return env


def first_end(env, policy=None):
    """Follow the policy, or take the first allowed action, until the episode ends."""
    for length in itertools.count(1):
        masks = env.action_masks
        first = np.zeros(1, int) if masks is None else masks.argmax(1)
        result = env.step(policy(env.observations) if policy else first)
        if result.finished[0]:
            env.close()
            return length, bool(result.terminated[0])


@pytest.mark.parametrize(
    ("task", "settings", "end"),
    [
        ("SlidingTilePuzzle-v0", {}, (500, False)),
        ("SlidingTilePuzzle-v0", {"time_limit": 7, "kwargs": {"num_threads": 2}}, (7, False)),
        ("TSP-v1", {}, (20, True)),
        ("Catch-v0", {"time_limit": 9}, (9, True)),
        ("Sokoban-v0", {"time_limit": 130}, (130, False)),
    ],
)
def test_envpools_time_outs_are_told_from_its_real_ends(task, settings, end):
    assert first_end(pool_of(task, **settings)) == end


def test_a_fall_on_the_last_step_is_a_termination_under_envpool():
    length, _ = first_end(pool_of("CartPole-v1"))
    assert first_end(pool_of("CartPole-v1", time_limit=length)) == (length, True)


def test_a_goal_on_the_last_step_is_a_termination_under_envpool():
    """Taken for a time limit, it would tell hindsight that no goal ends an episode."""

    def steered(**settings):
        env = pool_of("PointMaze_Open-v3", kwargs={"continuing_task": False}, **settings)
        return first_end(
            env, lambda seen: (seen["desired_goal"] - seen["achieved_goal"]).clip(-1, 1)
        )

    length, terminated = steered()
    assert terminated
    assert steered(time_limit=length) == (length, True)
    assert steered(time_limit=length - 1) == (length - 1, False)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"time_limit": 101}, "time_limit=101 cannot hold.*after 100 steps"),
        ({"kwargs": {"num_envs": 3}}, "kwargs.num_envs is set by the run"),
        ({"kwargs": {"wals": 3}}, "EnvPool cannot make Maze-v0 with.*wals"),
    ],
)
def test_what_envpool_cannot_do_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        pool_of("Maze-v0", **settings)

"""Episodes are scored whole, and a stated time limit holds."""

import gymnasium as gym
import pytest
from helpers import OneState, curves, tiny_run

from qbeta_torch import InputError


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

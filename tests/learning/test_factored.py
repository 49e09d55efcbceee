"""Continuous and many-dimensional actions, with one head for each dimension."""

from itertools import product

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import Countdown, assert_same_run, countdown, crash, full_run, tiny_run

import qbeta_torch
from qbeta_torch import InputError
from qbeta_torch.agent.choices import FactoredChoices

BOX = spaces.Box(np.float32([[-1, 0]]), np.float32([[3, 1]]))


class Stairs(gym.Env):
    """Three steps. The rewards are a sum over the dimensions, so a mean of heads can be exact."""

    observation_space, action_space = spaces.Discrete(4), BOX

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stair = 0
        return 0, {}

    def step(self, action):
        assert self.action_space.contains(action)
        reward, self.stair = self.pay(self.stair, *action[0]), self.stair + 1
        return self.stair, reward, self.stair == 3, False, {}

    @staticmethod
    def pay(stair, x, y):
        return -abs(x - (2 * stair - 1)) / 4 + y * (stair - 0.5)


def joint_values(agent, state):
    first, second = agent.q_values([state])[0]
    return (first[:, None] + second) / 2


SMALL = {"steps": 24_000, "gamma": 0.9, "epsilon": 0.5, "network.hidden": [32], "discover": None}
SMALL |= {"domain.action_levels": 3}
SMALL |= {"learner.batch_size": 128, "learner.replay_ratio": 6, "evaluation.final_episodes": 1}


def test_the_values_of_every_joint_action_are_exact_where_they_add_up():
    run, later = full_run(env=Stairs, **SMALL), 0
    for stair in (2, 1, 0):
        exact = Stairs.pay(stair, np.c_[[-1, 1, 3]], np.array([0, 0.5, 1])) + 0.9 * later
        np.testing.assert_allclose(joint_values(run.agent, stair), exact, atol=0.02)
        later = exact.max()
    action, _ = run.agent.predict(2)
    assert (action.tolist(), action.dtype) == ([[3, 1]], np.float32)
    assert run.agent.predict([0, 1, 2])[0].shape == (3, 1, 2)


def test_a_mean_of_heads_cannot_tell_whether_two_dimensions_agree():
    class Agree(Stairs):
        pay = staticmethod(lambda _, x, y: float((x > 1) == (y > 0.5)))

    settings = SMALL | {"epsilon": 1, "scouts": 1, "gamma": 0, "domain.action_levels": 2}
    values = joint_values(full_run(env=Agree, **settings | {"steps": 8000}).agent, 0)
    assert np.abs(values - np.eye(2)).max() > 0.45


def test_choices_equal_a_list_of_all_joint_actions():
    torch.manual_seed(0)
    choices, q = FactoredChoices(9, (3, 2, 3)), torch.randn(9)
    joint = torch.tensor(list(product(*map(range, choices.sizes))))
    mu = choices.policy(q, torch.tensor(choices.exists()), 0.5)
    values = torch.stack([q.view(3, 3)[[0, 1, 2], each].mean() for each in joint])
    flags = choices.flags(joint.numpy()).astype(np.float32)
    chances = choices.chance(mu.numpy(), flags)
    np.testing.assert_allclose(choices.expectation(q.numpy(), flags), values, atol=1e-6)
    assert chances.sum() == pytest.approx(1)
    assert choices.expectation(q.numpy(), mu.numpy()) == pytest.approx(chances @ values.numpy())


def test_a_huge_finite_space_keeps_to_its_masks():
    sizes = [3, 2] * 20

    def pay(self, action):
        assert self.action_space.contains(action)
        assert action[0] != 7
        return float(action[0] + action[1])

    env = countdown(
        action_space=spaces.MultiDiscrete(sizes, start=[5] + [0] * 39),
        pay=pay,
        action_masks=lambda _: np.arange(sum(sizes)) != 2,
    )
    agent = tiny_run(env=env, epsilon_opt=0.1, **{"learner.replay_ratio": 4}).agent
    mask = np.arange(sum(sizes)) != 2
    assert agent.predict([4.0], action_masks=mask)[0][:2].tolist() == [6, 1]
    assert agent.can_start([4.0]).sum(-1).tolist() == [sizes]


def test_a_small_finite_space_keeps_its_joint_values():
    env = countdown(action_space=spaces.MultiBinary(3), pay=lambda *_: 1)
    assert tiny_run(env=env, steps=8).agent.q_values([4.0]).shape == (1, 8)


@pytest.mark.parametrize("more", [{}, {"history": True, "domain.engine": "envpool"}, {"zeta": 0.3}])
def test_it_resumes_exactly_and_makes_a_video(more, monkeypatch):
    pytest.importorskip(more.get("domain.engine", "gymnasium"))
    settings = more | {"domain": "gym", "domain.id": "Pendulum-v1", "domain.time_limit": 30}
    settings |= {"steps": 800, "checkpoint_every": 200}
    crash(monkeypatch, 500, **settings)
    qbeta_torch.train(run_dir="run", resume=True)
    assert_same_run("run", tiny_run(**settings).directory)
    qbeta_torch.evaluate("run", episodes=1, video="v.gif")
    assert "joint action" in qbeta_torch.show_options("run", episodes=1).text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": countdown(action_space=spaces.Box(-np.inf, 0, (1,)))}, "finite bounds"),
        ({"env": Stairs, "beta": 0.5}, "needs beta=1"),
        ({"env": Stairs, "discover": "eigen"}, "finite actions"),
        ({"env": Stairs, "options": [{"learned": 2}]}, "finite actions"),
        ({"env": Countdown, "domain.action_levels": 1}, "from 2 to"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        tiny_run(**settings)

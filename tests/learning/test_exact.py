"""Exact and mixed actions."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import assert_same_run, countdown, crash, full_run, tiny_run
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

import qbeta_torch
from qbeta_torch import InputError
from qbeta_torch.domains.exact import actions_of
from qbeta_torch.domains.spaces import take

GAMMA = 0.8
DRIFT, PUSH, EFFORT = np.array([[1, 0.3], [0, 0.9]]), np.array([[0.1], [0.5]]), 0.3
MIXED = spaces.Dict(
    arm=spaces.Tuple((spaces.Discrete(3, start=-1), spaces.Box(np.float32([0, -5]), 5))),
    count=spaces.Box(0, 1000, (1,), np.int32),
    lamps=spaces.MultiBinary(2),
)


class LinearQuadratic(gym.Env):
    observation_space = spaces.Box(-np.inf, np.inf, (2,))

    def __init__(self, bound=2.0, unit=1.0):
        self.action_space, self.bound, self.unit = spaces.Box(-bound, bound, (1,)), bound, unit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = self.np_random.uniform(-1, 1, 2), 0
        return np.float32(self.state), {}

    def step(self, action):
        force = 2 * action.astype(float) / self.bound
        cost = self.state @ self.state + EFFORT * force @ force
        self.state, self.time = DRIFT @ self.state + PUSH @ force, self.time + 1
        return np.float32(self.state), -cost * self.unit, False, self.time == 4, {}


SMALL = {"gamma": GAMMA, "network.hidden": [48, 48], "network.waves": 0, "discover": None}
SMALL |= {"evaluation.final_episodes": 1, "learner.batch_size": 128}


def test_the_critic_and_the_policy_are_those_of_the_riccati_equation():
    settings = SMALL | {"network.hidden": [128, 128]}  # the default, as 48 units are too coarse
    agent = full_run(env=LinearQuadratic, steps=12_000, scouts=0, **settings).agent
    root = GAMMA**0.5
    cost = solve_discrete_are(root * DRIFT, root * PUSH, np.eye(2), EFFORT)
    gain = GAMMA * PUSH.T @ cost @ DRIFT / (EFFORT + GAMMA * PUSH.T @ cost @ PUSH)
    states = np.random.default_rng(0).uniform(-0.7, 0.7, (200, 2))

    def exact(forces):
        after = states @ DRIFT.T + forces @ PUSH.T
        later = np.einsum("ni,ij,nj->n", after, cost, after)
        return -(states**2).sum(1) - EFFORT * forces[:, 0] ** 2 - GAMMA * later

    def error(found, wanted):
        return np.sqrt(np.mean((found - wanted) ** 2) / np.mean(wanted**2))

    best, chosen = -states @ gain.T, agent.predict(states)[0]
    np.testing.assert_allclose(-np.linalg.lstsq(states, chosen)[0].T, gain, rtol=0.1)
    assert error(exact(chosen), exact(best)) < 0.03
    assert error(agent.q_values(states)[:, 0], exact(best)) < 0.08
    assert error(agent.q_values(states, actions=best + 0.5), exact(best + 0.5)) < 0.08
    assert agent.option_names == ["policy"]


def test_units_change_nothing():
    """Powers of two round alike, so the runs are equal but for the units."""
    plain, scaled = (
        full_run(env=lambda units=units: LinearQuadratic(*units), steps=1500, **SMALL).agent
        for units in ((2, 1), (1024, 1024))
    )
    states = np.float32([[0.5, 0.5], [-0.3, 0.1]])
    assert np.abs(plain.predict(states)[0]).min() > 0.01
    np.testing.assert_allclose(scaled.predict(states)[0], 512 * plain.predict(states)[0], rtol=1e-3)
    np.testing.assert_allclose(scaled.q_values(states), 1024 * plain.q_values(states), rtol=1e-3)


@given(st.integers(0, 1000))
def test_a_nested_action_survives_each_of_its_forms(seed):
    MIXED.seed(seed)
    action, actions = MIXED.sample(), actions_of(MIXED, None)
    row = actions.from_env(action)[None]
    back = take(actions.to_env(actions.joined(actions.choice(row), actions.amounts(row))), 0)
    assert MIXED.contains(back)
    np.testing.assert_allclose(
        spaces.flatten(MIXED, back), spaces.flatten(MIXED, action), atol=1e-5
    )


class Dose(gym.Env):
    """Valve 2 would pay most, and is masked. Valve 1 pays for a dose of what is shown."""

    observation_space = spaces.Box(0, 10, (1,))
    action_space = spaces.Dict(valve=spaces.Discrete(3), dose=spaces.Box(0, 10, (1,)))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = np.float32(self.np_random.uniform(2, 8, 1))
        return self.shown, {"action_mask": {"valve": np.int8([1, 1, 0]), "dose": None}}

    def step(self, action):
        assert self.action_space.contains(action)
        assert action["valve"] != 2
        return (
            self.shown,
            5 * action["valve"] - abs(action["dose"] - self.shown)[0],
            True,
            False,
            {},
        )


def test_a_choice_and_an_amount_are_learned_together_within_the_mask():
    run = full_run(env=Dose, steps=6000, **SMALL)
    masks = {"valve": [[1, 1, 0], [1, 0, 0]], "dose": None}
    actions, _ = run.agent.predict([[3], [7]], action_masks=masks)
    assert actions["valve"].tolist() == [1, 0]
    assert actions["dose"][0, 0] == pytest.approx(3, abs=0.3)
    taken = {"valve": np.array([1, 0]), "dose": np.float32([[3], [3]])}
    assert run.agent.q_values([[3], [4]], actions=taken) == pytest.approx([5, -1], abs=0.5)


def test_an_integer_box_and_a_tuple_of_choices_are_finite():
    for space in (spaces.Box(0, 4, (1,), np.int64), spaces.Tuple([spaces.Discrete(5)])):
        agent = tiny_run(env=countdown(action_space=space, pay=lambda *_: 0), steps=16).agent
        assert len(agent.option_names) == 5
        assert space.contains(agent.predict(np.float32([1]))[0])


def test_a_dimension_with_one_value_is_no_amount():
    space = spaces.Box(np.float32([-1, 0.5]), np.float32([1, 0.5]))
    agent = tiny_run(env=countdown(action_space=space, pay=lambda _, a: a[0]), steps=400).agent
    action, _ = agent.predict(seen := np.float32([2]))
    assert action[1] == 0.5
    assert agent.q_values(seen, actions=action) == pytest.approx(agent.q_values(seen)[0], rel=1e-4)


def test_an_axis_too_large_to_list_is_refused():
    with pytest.raises(InputError, match="axes with up to"):
        tiny_run(env=countdown(action_space=spaces.MultiDiscrete([10**15, 2])))


class Needle(qbeta_torch.Option):
    def act(self, observation, rng):
        return np.float32([0.9])


def test_the_agent_chooses_an_option_of_ones_own_where_it_is_better():
    def pay(_, action):  # the slope leads the actor away from the prize
        return 3.0 if action[0] > 0.8 else -float(action[0])

    task = countdown(action_space=spaces.Box(-1, 1, (1,)), pay=pay)
    run = full_run(env=task, options=[Needle(), "actions"], steps=4000, **SMALL)
    assert run.agent.option_names == ["Needle", "policy"]
    assert run.summary["evaluation"]["return_mean"] == 12
    assert run.agent.q_values([[1]])[0, 0] == pytest.approx(3, abs=0.4)


def test_resuming_is_exact(monkeypatch):
    task = countdown(action_space=MIXED, pay=lambda _, action: float(action["arm"][1][0]))
    settings = {"env": task, "history": True, "steps": 800, "checkpoint_every": 200}
    whole = tiny_run(run_dir="whole", **settings)
    crash(monkeypatch, at=500, **settings)
    assert_same_run(whole.directory, tiny_run(run_dir="run", resume=True, **settings).directory)


def test_the_values_of_finite_actions_are_those_of_their_options():
    agent = tiny_run(env=countdown()).agent
    values = agent.q_values([[4], [2]], actions=[2, 0])
    assert values.tolist() == agent.q_values([[4], [2]])[[0, 1], [2, 0]].tolist()
    with pytest.raises(InputError, match=r"actions\[1\] is 3, which is not in"):
        agent.q_values([[4], [2]], actions=[2, 3])


def test_an_agent_with_a_history_refuses_to_play_on_without_it():
    agent, seen = tiny_run(env=countdown(), history=True, steps=16).agent, np.float32([4])
    _, state = agent.predict(seen)
    agent.predict(seen, state)
    agent.predict(seen, episode_start=True)
    agent.predict(seen)
    with pytest.raises(InputError, match="carries its memory"):
        agent.predict(seen)

"""The solver against values that were worked out independently of it."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from examples.small_envs import leans
from qbeta_torch import InputError, solve
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.evaluation.exact import reachable_model
from qbeta_torch.reference.solver import Solver

BETAS = (0, 0.5, 0.8, 1)


@pytest.mark.parametrize(
    ("beta", "middle", "left_end"),
    [(0.1, 0.4881, 0.0223), (0.5, 0.1590, -0.5904), (0.8, 0.0975, -0.6884), (1, 0.0731, -0.7170)],
)
def test_chain(beta, middle, left_end):
    q = solve(domain="chain", beta=beta).q_values
    assert q[[9, 0], 1] == pytest.approx([middle, left_end], abs=5e-5)


@pytest.mark.parametrize(
    ("layout", "expected"),
    [("border", [1.565, 7.982, 8.749, 9.135]), ("switchback", [6.640, 6.640, 7.528, 7.778])],
)
def test_cliffwalk_optimum(layout, expected):
    domain = {"name": "cliffwalk", "layout": layout}
    values = [solve(domain=domain, beta=beta).start_value for beta in BETAS]
    assert values == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize(
    ("layout", "learned_beta", "noise", "expected"),
    [
        ("border", 0, 0, [1.565, 7.375, 8.669, 9.135]),
        ("switchback", 0, 0, [6.640] * 4),
        ("switchback", None, 0.3, [6.640, 6.339, 7.337, 7.778]),
    ],
)
def test_cliffwalk_greedy_on_other_values(layout, learned_beta, noise, expected):
    problem = build_problem(fresh_config({"domain": {"name": "cliffwalk", "layout": layout}}), {})
    model = reachable_model(problem.domain)
    learning, running = (Solver(model, problem.options, 0.99, eps) for eps in (noise, 0))
    values = []
    for beta in BETAS:
        mu = running.greedy(learning.optimum(beta if learned_beta is None else learned_beta))
        values.append(running.start_value(running.evaluate(mu, beta), mu))
    assert values == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("env_id", ["FrozenLake-v1", "CliffWalking-v1", "Taxi-v4"])
def test_beta_1_gives_the_flat_optimum(env_id):
    table = gym.make(env_id).unwrapped.P
    v = np.zeros(len(table))
    for _ in range(200):
        q = [
            [
                sum(p * (r + 0.9 * v[to] * (not end)) for p, to, r, end in table[s][a])
                for a in table[s]
            ]
            for s in table
        ]
        v = np.max(q, 1)
    solution = solve(domain={"name": "gym", "id": env_id}, beta=1, gamma=0.9)
    expected = np.array(q)[solution.observations]
    np.testing.assert_allclose(
        solution.q_values[solution.can_start], expected[solution.can_start], atol=1e-6
    )


def test_a_stochastic_option_equals_a_noisy_deterministic_one():
    noisy = solve(domain="chain", epsilon_opt=0.4).q_values
    np.testing.assert_allclose(solve(domain="chain", options=leans()).q_values, noisy, atol=1e-6)


def test_a_wrapper_that_changes_rewards_is_not_solved_by_the_old_table():
    def doubled():
        return gym.wrappers.TransformReward(gym.make("CliffWalking-v1"), lambda r: 2 * r)

    with pytest.raises(InputError, match="does not follow its P"):
        solve(env=doubled)


def test_a_changed_start_is_not_solved_by_the_old_distribution():
    class NearTheGoal(gym.Wrapper):
        def reset(self, **arguments):
            info = self.env.reset(**arguments)[1]
            self.unwrapped.s = 14
            return 14, info

    with pytest.raises(InputError, match="do not follow its initial_state_distrib"):
        solve(env=lambda: NearTheGoal(gym.make("FrozenLake-v1")))


def test_copies_that_differ_have_no_one_solution():
    maps = itertools.cycle([["SFG"], ["SHG"]])
    with pytest.raises(InputError, match="does not follow its P"):
        solve(env=lambda: gym.make("FrozenLake-v1", desc=next(maps)))


def test_a_config_files_noise_does_not_enter_the_solution(tmp_path):
    (tmp_path / "c.yaml").write_text("domain: cliffwalk\nbeta: 0.5\nepsilon_opt: 0.3")
    assert solve(config="c.yaml").start_value == pytest.approx(7.982, abs=5e-4)


def test_refuses_continuous_states():
    with pytest.raises(InputError, match="needs Discrete observations"):
        solve(domain="pinball")


def test_refuses_too_many_states():
    def huge():
        env = gym.make("FrozenLake-v1").unwrapped
        env.observation_space = gym.spaces.Discrete(10**5)
        return env

    with pytest.raises(InputError, match="up to 50,000 states"):
        solve(env=huge)


def test_solving_says_nothing_of_how_a_run_would_explore(caplog):
    solve(domain="rooms", options="to_edge")
    assert not caplog.records

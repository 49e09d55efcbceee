"""The paper's online learner, against the tensor targets, the solver and the batched domains."""

from itertools import product

import numpy as np
import pytest
import torch

import qbeta_torch
from qbeta_torch.agent.choices import Choices
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.settings import nested
from qbeta_torch.reference.online import DECISIONS, STEPS, OnlineLearner
from qbeta_torch.reference.worlds import TILINGS, build_world, find_tiles
from qbeta_torch.studies.trials import online_rules


def learner_of(step_size=0.2, **settings):
    config = fresh_config(nested(settings.items()))
    problem = build_problem(config, {})
    world = build_world(problem.domain, problem.options)
    rules = online_rules(config, step_size, world.time_limit)
    return OnlineLearner(world, rules, np.random.default_rng(0))


@pytest.mark.parametrize("algorithm", ["qbeta", "offpolicy_plain"])
@pytest.mark.parametrize("domain", ["chain", "cliffwalk", "pinball"])
def test_targets_equal_the_tensor_functions(domain, algorithm):
    learner = learner_of(1e-3, domain=domain, algorithm=algorithm, beta=0.4, zeta=0.15)
    learner.weights[:] = np.random.default_rng(1).integers(3, size=learner.weights.shape)
    longest = 0
    for _ in range(25):
        steps, before = learner.counts[STEPS], learner.weights.copy()
        learner.learn(np.inf, learner.counts[DECISIONS] + 1)
        length, segment = learner.counts[STEPS] - steps, learner.segment
        longest = max(longest, length)
        if not len(changed := np.flatnonzero((learner.weights != before).any(0))):
            continue
        (option,) = changed
        q = torch.tensor(before[segment.features[1 : length + 1]].sum(1))[:, None]
        can_start = torch.tensor(segment.can_start[1 : length + 1])[:, None]
        own, reward, discount, target = (
            torch.tensor(column[:length])[:, None]
            for column in (
                segment.ends[1:, option],
                segment.reward,
                segment.discount,
                segment.target,
            )
        )
        mu = Choices(q.shape[-1]).policy(q, can_start, greedy=domain != "chain")
        shared = (q, mu, torch.full((length, 1), option), reward, discount)
        last = torch.arange(length)[:, None] == length - 1
        if algorithm == "qbeta":
            expected = qbeta_torch.qbeta_targets(*shared, own + (1 - own) * 0.4, last)
        else:  # these few segments reach no time limit and no max_segment
            expected = qbeta_torch.qbeta_targets(*shared, last.double(), last, trace=uncut)
        torch.testing.assert_close(target, expected)
    assert longest > 5


def uncut(beta, mu, ratio):
    return torch.ones_like(beta), torch.zeros_like(beta)


@pytest.mark.parametrize(("beta", "zeta"), list(product((0.1, 1.0), (0.1, 0.5, 1.0))))
def test_q_beta_converges_to_the_exact_values(beta, zeta):
    learner = learner_of(domain="chain", beta=beta, zeta=zeta)
    learner.learn(200_000)
    exact = qbeta_torch.solve(domain="chain", beta=beta).q_values
    np.testing.assert_allclose(learner.weights, exact, atol=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "learned"), [("onpolicy_plain", 0.5), ("offpolicy_plain", 0.1)]
)
def test_the_plain_return_learns_the_values_of_its_behaviour(algorithm, learned):
    learner = learner_of(5e-4, domain="chain", algorithm=algorithm, beta=0.5)
    learner.learn(4e6)
    exact = qbeta_torch.solve(domain="chain", beta=learned).q_values
    np.testing.assert_allclose(learner.weights, exact, atol=0.04)


def test_control_converges_to_the_optimum_of_the_noisy_options():
    settings = {"domain": "cliffwalk", "beta": 0.5, "epsilon_opt": 0.3}
    learner = learner_of(0.003, epsilon=1.0, zeta=0.3, **settings)
    learner.learn(9e6)
    exact = qbeta_torch.solve(**settings)
    errors = (learner.weights[exact.observations] - exact.q_values)[exact.can_start]
    assert np.sqrt(np.mean(errors**2)) < 0.03 * exact.q_values.std()


def test_evaluation_gives_the_exact_value_of_the_optimum():
    learner = learner_of(domain="cliffwalk", beta=0.5)
    exact = qbeta_torch.solve(domain="cliffwalk", beta=0.5)
    learner.weights[exact.observations] = exact.q_values
    value, _ = learner.evaluate(20_000, np.random.default_rng(0))
    assert value == pytest.approx(exact.start_value, abs=0.03)


def test_tiles_are_shared_as_far_as_states_are_close():
    def tiles(*state):
        features = np.zeros(TILINGS, np.int64)
        find_tiles(np.array(state, float), features)
        return set(features)

    here = (0.503, 0.503, 0.01, 0.01)
    assert len(tiles(*here)) == TILINGS
    for axis, width in enumerate((0.1, 0.1, 0.4, 0.4)):
        for share, shared in ((0.25, 12), (0.5, 8), (1, 0)):
            there = np.array(here) + np.eye(4)[axis] * width * share
            assert len(tiles(*here) & tiles(*there)) == shared
    assert max(tiles(1, 1, 2.8, 2.8)) < len(learner_of(domain="pinball").weights)
    assert min(tiles(0, 0, -2.8, -2.8)) >= 0


def test_tiles_learn_pinball():
    learner = learner_of(0.01, domain="pinball", beta=0.5, zeta=0.5)
    learner.learn(500_000)
    assert learner.evaluate(20, np.random.default_rng(0))[1] < 142  # the best of whole options

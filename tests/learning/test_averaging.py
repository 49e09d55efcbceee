"""The agent is a moving average of the network that is trained."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import countdown, tiny_run

from benchmarks.timings import train_until, training
from qbeta_torch.agent.choices import FactoredChoices
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.domains.parts import Part
from qbeta_torch.learning.follower import Follower
from qbeta_torch.learning.learner import Pace, ValueLearner
from qbeta_torch.schedules import ZERO

SMALL = "domain=chain agent=general options=repeat steps=4000 learner.warmup=0"


def weights(network):
    """The head's are taken in reward units, which rescaling leaves as they are."""
    named = network.named_parameters()
    return torch.cat([(p * network.scale if "head" in n else p).detach().ravel() for n, p in named])


def test_the_agent_is_the_literal_average_and_the_trained_network_explores():
    with training(f"{SMALL} learner.averaging=0.2") as (loop, actor):
        train_until(loop, 1500)
        trained, expected = loop.learner.network, weights(actor.policy.network)
        assert loop.collector.behaviour.context.policy.network is trained
        for _ in range(20):
            loop.learner.update(loop.sampler.sample(), 0.0)
            expected = 0.8 * expected + 0.2 * weights(trained)
        torch.testing.assert_close(weights(actor.policy.network), expected)
        assert not torch.allclose(weights(trained), expected, atol=1e-4)


def test_a_run_of_few_updates_is_not_held_back_by_its_average():
    def values(rate):
        return tiny_run(env=countdown(), steps=320, **{"learner.averaging": rate}).agent.q_values(
            [[2]]
        )

    np.testing.assert_allclose(values(0.001), values(1), rtol=1e-4)


@pytest.mark.parametrize(("sizes", "expected"), [((4,), [5, 3, 6, 6]), ((2, 2), [4, 6, 5, 5])])
def test_several_dimensions_take_their_differences_from_the_average(sizes, expected):
    trained, average = (
        QNetwork([Part("real", (1,))], FactoredChoices(4, sizes), [2]) for _ in range(2)
    )
    average.head.bias.data[:] = torch.tensor([0.0, 2, 1, 1])
    learner = ValueLearner(trained, None, Pace(ZERO), average=Follower(average, trained, 0.1))
    q, inputs = np.float32([[[[5, 3, 6, 6]]]]), np.zeros((1, 1), np.float32)
    found = learner._bootstraps(q, [inputs], np.ones((1, 1, 4), bool))
    assert found.ravel().tolist() == expected


def test_averaged_differences_keep_the_exact_values():
    env = countdown(action_space=gym.spaces.Box(-1, 1, (2,)), pay=lambda _, a: a[0] - 2 * a[1])
    run = tiny_run(
        env=env, steps=8000, gamma=0.5, **{"learner.replay_ratio": 4, "domain.action_levels": 3}
    )
    for left in (1, 3):
        best = run.agent.q_values([[left]])[0].max(1).mean()
        assert best == pytest.approx(3 * sum(0.5**t for t in range(left)), abs=0.1)


def test_a_users_dropout_never_reaches_the_bootstraps():
    def body(shape):
        return torch.nn.Sequential(torch.nn.Linear(shape[0], 8), torch.nn.Dropout(0.5))

    network = QNetwork([Part("real", (1,))], FactoredChoices(4, (4,)), [], body=body).eval()
    torch.nn.init.normal_(network.head.weight)
    inputs, allowed = np.ones((1, 1), np.float32), np.ones((1, 1, 4), bool)
    noisy = network.to_train([inputs])[0][None]
    found = ValueLearner(network, None, Pace(ZERO))._bootstraps(noisy, [inputs], allowed)
    assert (found[0] == network.infer([inputs])).all()
    assert (found != noisy).any()


def test_the_average_follows_a_buffer_that_a_users_module_replaces():
    trained, average = torch.nn.BatchNorm1d(1), torch.nn.BatchNorm1d(1)
    follower = Follower(average, trained, 0.1)
    trained.running_mean = trained.running_mean + 3
    follower.copy_statistics()
    assert average.running_mean.item() == 3

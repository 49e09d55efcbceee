import copy

import numpy as np
import torch

from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.encoders import Standardiser
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.domains.parts import Part
from qbeta_torch.learning.optimiser import Adam


def test_adam_equals_torchs_class():
    torch.manual_seed(0)
    ours, inputs = torch.nn.Linear(3, 2), torch.randn(8, 3)
    ours.bias.requires_grad_(False)
    theirs = copy.deepcopy(ours)
    optimiser, reference = Adam(list(ours.parameters())), torch.optim.Adam(theirs.parameters(), 0.1)
    for _ in range(20):
        reference.zero_grad()
        for module in (ours, theirs):
            module(inputs).sin().sum().backward()
        optimiser.step(0.1)
        reference.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_rescaling_keeps_the_values():
    torch.manual_seed(0)
    network, states = QNetwork([Part("real", (3,))], Choices(4), [8]), [torch.randn(5, 3)]
    torch.nn.init.normal_(network.head.weight)
    torch.nn.init.normal_(network.head.bias)
    before = network(states)
    network.rescale(1234.5)
    torch.testing.assert_close(network(states), before)


def test_inputs_are_standardised_by_all_that_was_seen():
    values = np.random.default_rng(0).normal([5e4, 0, 7], [1e3, 1e-3, 0], (10, 50, 3))
    standardiser, values = Standardiser((3,)), torch.tensor(values).float()
    for batch in values:
        standardiser.observe(batch)
    deviation, mean = torch.std_mean(standardiser(values.flatten(0, 1)), 0, correction=0)
    np.testing.assert_allclose([mean, deviation], [[0, 0, 0], [1, 1, 0]], atol=1e-4)


def test_the_target_policy_respects_initiation_sets():
    q, can_start = torch.tensor([[9.0, 1, 1, 0]]), torch.tensor([[False, True, True, True]])
    assert Choices(4).policy(q, can_start, greedy=True).tolist() == [[0, 0.5, 0.5, 0]]
    np.testing.assert_allclose(
        Choices(4).policy(q, can_start, greedy=False), [[0, 1 / 3, 1 / 3, 1 / 3]]
    )

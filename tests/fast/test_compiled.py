"""Each fast path against the plain form of the same thing."""

import copy
from itertools import product

import numpy as np
import pytest
import torch

from qbeta_torch.agent.choices import Choices, FactoredChoices
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.states import States
from qbeta_torch.domains.parts import Part
from qbeta_torch.domains.text import as_bytes, words_of
from qbeta_torch.fast.choices import compiled
from qbeta_torch.fast.landmarks import CompiledLandmarks
from qbeta_torch.fast.network import CompiledQNetwork
from qbeta_torch.fast.objective import CompiledObjective
from qbeta_torch.fast.planes import SparsePlanes
from qbeta_torch.learning.objective import OptionObjective
from qbeta_torch.options.landmarks import Landmarks
from qbeta_torch.replay.records import Steps, Windows
from qbeta_torch.schedules import LinearSchedule

T, B, OPTIONS = 6, 9, 4
PARTS = {
    "real": Part("real", (3,)),
    "one-hot": Part("category", (2,), sizes=(5, 3)),
    "embedded": Part("category", (1,), sizes=(3000,)),
}


def random_windows(rng, beta_of_state):
    def flags(chance, *shape):
        return rng.random(shape) < chance

    can_start = flags(0.7, T + 1, B, OPTIONS)
    can_start[..., 0] |= ~can_start.any(-1)
    ends = rng.choice(np.float32([0, 0.3, 1]), can_start.shape)
    states = {"can_start": can_start, "end_probability": ends}
    if beta_of_state:
        states["beta"] = rng.random(ends.shape, np.float32)
    terminated, valid = flags(0.15, T, B), flags(0.85, T + 1, B)
    ended = flags(0.3, T, B) & ~terminated
    segment_end = ended | terminated | flags(0.1, T, B)
    segment = segment_end.cumsum(0) - segment_end
    steps = {
        "option": np.take_along_axis(rng.integers(OPTIONS, size=(T, B)), segment, 0),
        "reward": rng.normal(size=(T, B)).astype(np.float32),
        "ratio": rng.choice(np.float32([0, 0.4, 1, 2.5]), (T, B, OPTIONS)),
        "terminated": terminated,
        "option_ended": ended,
        "segment_end": segment_end,
    }
    return Windows(
        States((), **states), Steps(**steps), valid[:-1], terminated | ~valid[1:] | ~valid[:-1]
    )


@pytest.mark.parametrize(("greedy", "temperature"), [(True, 0), (True, 0.4), (False, 0)])
@pytest.mark.parametrize(
    "update",
    [
        {},
        {"plain": True},
        {"all_options": True},
        {"all_options": True, "uncorrected": LinearSchedule(0.8, 0)},
    ],
)
def test_errors(update, greedy, temperature):
    rng = np.random.default_rng(0)
    for beta_of_state, _ in product((False, True), range(10)):
        first = (
            (lambda _: None)
            if beta_of_state
            else LinearSchedule(rng.random(OPTIONS), np.ones(OPTIONS))
        )
        betas = (
            [first] if update.get("plain") else [first, LinearSchedule(0, 0), LinearSchedule(1, 1)]
        )
        shape = (T + 1, B, len(betas), OPTIONS)
        q = torch.tensor(rng.integers(3, size=shape)).float()  # with ties
        bootstraps = torch.tensor(rng.normal(size=shape)).float()
        settings = update | {"temperature": LinearSchedule(temperature, 0)}
        arguments = (q.requires_grad_(), bootstraps, random_windows(rng, beta_of_state), 0.3)
        fast, plain = (
            form(0.9, betas, greedy, **settings).loss(*arguments)
            for form in (CompiledObjective, OptionObjective)
        )
        torch.testing.assert_close(*(torch.autograd.grad(each.value, q) for each in (fast, plain)))
        assert fast.metrics == pytest.approx(plain.metrics, rel=1e-5)


def trained_network(kind, hidden=(16, 8)):
    torch.manual_seed(0)
    network = CompiledQNetwork([PARTS[kind]], Choices(OPTIONS), hidden, heads=2, waves=5)
    inputs = [torch.randn(12, 3) * 4 + 1]
    if kind != "real":
        inputs = [torch.randint(3, (12, *PARTS[kind].shape))]
    network.infer([inputs[0].numpy()])  # later changes must reach the fast paths
    network.observe(inputs)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    network.rescale(7.0)
    return network, inputs


@pytest.mark.parametrize("hidden", [(), (16, 8)])
@pytest.mark.parametrize("kind", PARTS)
def test_values_and_gradients_equal_autograds(kind, hidden):
    network, inputs = trained_network(kind, hidden)
    plain = network.head(network.body(network.encode(inputs))).view(12, 2, OPTIONS) * network.scale
    gradient = torch.randn(9, 2, OPTIONS)
    expected = torch.autograd.grad(plain[:9], list(network.parameters()), gradient)

    values = network.values_to_train(network.encode(inputs))
    values[:9].backward(gradient)
    close = {"rtol": 1e-4, "atol": 1e-4}
    torch.testing.assert_close([p.grad for p in network.parameters()], list(expected), **close)
    with torch.no_grad():
        few = torch.from_numpy(network.infer([inputs[0].numpy()]))
        torch.testing.assert_close([values, network(inputs), few], [plain] * 3, **close)


def test_a_copy_reads_its_own_weights():
    network, inputs = trained_network("real")
    arrays = [inputs[0].numpy()]
    before, twin = network.infer(arrays), copy.deepcopy(network)
    torch.nn.init.zeros_(network.body[0].weight)
    assert (twin.infer(arrays) == before).all()
    assert (network.infer(arrays) != before).all()


def test_sparse_planes_equal_the_convolution():
    part = Part("planes", (3, 9, 10), shaded=False)
    networks = [kind([part], Choices(2), [8]) for kind in (QNetwork, CompiledQNetwork)]
    planes = (torch.rand(20, *part.shape) < torch.tensor([0.002, 0.1, 0.5])[:, None, None]).byte()
    networks[0].observe([planes])
    networks[1].load_state_dict(networks[0].state_dict())
    assert isinstance(networks[1].encoders[0], SparsePlanes)
    encoded = [network.encode([planes]) for network in networks]
    gradients = [
        torch.autograd.grad(each.sin().sum(), list(network.encoders.parameters()))
        for each, network in zip(encoded, networks, strict=True)
    ]
    torch.testing.assert_close(*encoded)
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("choices", [Choices(6), FactoredChoices(6, (3, 2))], ids=str)
@pytest.mark.parametrize(("temperature", "greedy"), [(0, True), (0.4, True), (0, False)])
def test_the_compiled_policy_and_gaps(choices, temperature, greedy):
    torch.manual_seed(0)
    q, allowed = torch.randint(3, (50, 2, 6)).float(), torch.rand(50, 1, 6) < 0.6
    allowed[..., ::3] = True
    forms = (choices, compiled(choices))
    torch.testing.assert_close(*(each.policy(q, allowed, temperature, greedy) for each in forms))
    torch.testing.assert_close(*(each.gaps(q, allowed) for each in forms))


def test_compiled_landmarks():
    rng = np.random.default_rng(0)
    points, actions = rng.random((5, 2)), rng.integers(5, size=2000)
    states = rng.uniform([0, 0, -1, -1], 1, (2000, 4)).astype(np.float32)
    plain, fast = Landmarks(points), CompiledLandmarks(points)
    np.testing.assert_equal(plain.status(states, None), fast.status(states, None))
    np.testing.assert_equal(*(each.chances(states, None, actions) for each in (plain, fast)))


@pytest.mark.parametrize("learned", [False, True])
def test_small_batches_with_fourier_features(learned):
    network = CompiledQNetwork([PARTS["real"]], Choices(2), [8], waves=5, learn_frequencies=learned)
    torch.nn.init.normal_(network.head.weight)
    states = torch.randn(4, 3)
    np.testing.assert_allclose(
        network.infer([states.numpy()]), network([states]).detach(), atol=1e-5
    )


def test_text_and_pointing_equal_their_tensor_forms():
    parts = [Part("codes", (12,), (5, 3)), Part("text", (64,))]
    networks = [kind(parts, Choices(2), [8]) for kind in (QNetwork, CompiledQNetwork)]
    torch.nn.init.normal_(networks[0].encoders[1][0].table)
    networks[1].load_state_dict(networks[0].state_dict())
    codes = (torch.rand(3, 6, 2) * torch.tensor([5, 3])).byte().flatten(1)
    words = torch.tensor(words_of(as_bytes(["", "put the key by the ball", "a " * 64])))
    encoded = [network.encode([codes, words]) for network in networks]
    gradients = [
        torch.autograd.grad(
            each.sum(), [*network.encoders.parameters(), *network.pointing.parameters()]
        )
        for each, network in zip(encoded, networks, strict=True)
    ]
    torch.testing.assert_close(*encoded, rtol=1e-4, atol=1e-3)
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-3)

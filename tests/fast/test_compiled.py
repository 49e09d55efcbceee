"""Each fast path against the plain form of the same thing."""

import copy

import numpy as np
import pytest
import torch

from qbeta_torch.agent.choices import Choices, FactoredChoices
from qbeta_torch.agent.memory import Recall, VisitMemory
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.states import States
from qbeta_torch.domains.parts import Part
from qbeta_torch.domains.text import as_bytes, words_of
from qbeta_torch.fast.choices import compiled
from qbeta_torch.fast.landmarks import CompiledLandmarks
from qbeta_torch.fast.memory import CompiledVisitMemory
from qbeta_torch.fast.network import CompiledQNetwork
from qbeta_torch.options.landmarks import Landmarks

OPTIONS = 4
PARTS = {
    "real": Part("real", (3,)),
    "one-hot": Part("category", (2,), sizes=(5, 3)),
    "embedded": Part("category", (1,), sizes=(3000,)),
}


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

    close = {"rtol": 1e-4, "atol": 1e-4}
    as_a_node = torch.autograd.grad(network(inputs)[:9], list(network.parameters()), gradient)
    torch.testing.assert_close(as_a_node, expected, **close)
    values, backward = network.to_train([inputs[0].numpy()])
    backward(torch.cat([gradient, torch.zeros(3, 2, OPTIONS)]).numpy())
    torch.testing.assert_close([p.grad for p in network.parameters()], list(expected), **close)
    with torch.no_grad():
        few = torch.from_numpy(network.infer([inputs[0].numpy()]))
        torch.testing.assert_close(
            [torch.tensor(values), network(inputs), few], [plain] * 3, **close
        )


def test_a_copy_reads_its_own_weights():
    network, inputs = trained_network("real")
    arrays = [inputs[0].numpy()]
    before, twin = network.infer(arrays), copy.deepcopy(network)
    torch.nn.init.zeros_(network.body[0].weight)
    assert (twin.infer(arrays) == before).all()
    assert (network.infer(arrays) != before).all()


def test_weights_may_move_in_memory():
    """Sending an agent to another process moves them, and frees what was there."""
    network, inputs = trained_network("real")
    arrays = [inputs[0].numpy()]
    before = network.infer(arrays)
    network.share_memory()
    assert (network.infer(arrays) == before).all()
    network.head.bias.data = network.head.bias.data + 1
    np.testing.assert_allclose(network.infer(arrays), before + 7, rtol=1e-4)


def observations(part, count=20):
    if part.kind == "text":
        texts = ["", "put the key by the ball", "a " * 64, "go left"] * (count // 4)
        return torch.tensor(words_of(as_bytes(texts)))
    shares = torch.rand(count, *part.shape)
    if part.sizes:
        return torch.tensor((shares.numpy() * np.resize(part.sizes, part.shape)).astype(part.dtype))
    if part.kind == "real":
        return 30 * shares**8
    if part.kind == "planes" and not part.shaded:  # the first is so rare that it is clipped
        return (shares < torch.tensor([0.002, 0.1, 0.5])[:, None, None]).byte()
    return (shares * (2 if part.kind == "flags" else 256)).byte()


GRID, TEXT = Part("codes", (12,), (5, 3)), Part("text", (64,))
MIXES = {
    "sparse planes": [Part("planes", (3, 9, 10), shaded=False)],
    "marks": [Part("planes", (3, 9, 10), shaded=False, marks=True), PARTS["real"]],
    "shaded planes": [Part("planes", (3, 9, 10)), PARTS["real"]],
    "a picture": [Part("planes", (1, 20, 20)), TEXT],
    "many codes": [Part("codes", (6,), (100,)), *PARTS.values()],
    "many codes alone": [Part("codes", (6,), (100,))],
    "texts and grids": [GRID, TEXT, Part("flags", (5,)), TEXT, Part("codes", (4,), (7,))],
    "two kinds of numbers": [PARTS["real"], PARTS["one-hot"], Part("real", (300,)), GRID],
}


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("mix", MIXES)
def test_encoders_equal_their_tensor_forms(mix, learned):
    torch.manual_seed(0)
    settings = {"waves": 50, "frequency": 9, "learn_frequencies": learned, "reads_text": learned}
    networks = [
        kind(MIXES[mix], Choices(2), [8], **settings) for kind in (QNetwork, CompiledQNetwork)
    ]
    inputs = [observations(part) for part in MIXES[mix]]
    networks[1].infer([each.numpy() for each in inputs])  # later changes must reach the fast paths
    networks[0].observe(inputs)
    for parameter in networks[0].parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    networks[1].load_state_dict(networks[0].state_dict())
    encoded = [network.encode(inputs) for network in networks]
    torch.testing.assert_close(*encoded, rtol=1e-4, atol=1e-4)
    weights = torch.randn(20, 1, 2)
    for network, each in zip(networks, encoded, strict=True):
        (network.values(each) * weights).sum().backward()
    for plain, fast in zip(*(network.parameters() for network in networks), strict=True):
        found, expected = fast.grad.to_dense(), plain.grad.to_dense()
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-4 * expected.abs().max())
        assert found.is_contiguous()  # fused Adam pairs tensors by their order in memory
    values = [network.infer([each.numpy() for each in inputs]) for network in networks]
    np.testing.assert_allclose(*values, atol=1e-4)


@pytest.mark.parametrize(
    ("part", "of_gradients"),
    [(Part("codes", (10,), (5, 3)), {}), (MIXES["marks"][0], {"rtol": 1e-3, "atol": 1e-4})],
    ids=["codes", "marks"],
)
def test_a_lookup_alone_equals_its_tensor_form_closely(part, of_gradients):
    torch.manual_seed(0)
    networks = [kind([part], Choices(2), [8]) for kind in (QNetwork, CompiledQNetwork)]
    inputs = [observations(part)]
    networks[0].observe(inputs)
    networks[1].load_state_dict(networks[0].state_dict())
    encoded = [network.encode(inputs) for network in networks]
    gradients = [
        torch.autograd.grad(each.sin().sum(), list(network.encoders.parameters()))
        for each, network in zip(encoded, networks, strict=True)
    ]
    torch.testing.assert_close(*encoded)
    torch.testing.assert_close(*gradients, **of_gradients)


@pytest.mark.parametrize("learned", [False, True])
def test_fourier_features_alone_equal_their_tensor_form_closely(learned):
    torch.manual_seed(0)
    network = CompiledQNetwork([PARTS["real"]], Choices(2), [8], waves=5, learn_frequencies=learned)
    states = torch.randn(4, 3)
    torch.testing.assert_close(network.encode([states]), QNetwork.encode(network, [states]))


@pytest.mark.parametrize("remembered", [5, 100])
def test_the_compiled_memory_of_visits(remembered):
    rng, envs = np.random.default_rng(0), np.arange(6)
    recalls = [
        Recall([kind([PARTS["one-hot"]], 3, remembered)], np.zeros(6, np.int64))
        for kind in (VisitMemory, CompiledVisitMemory)
    ]
    for _ in range(200):
        states = States((rng.integers(2, size=(6, 2)),), None, None)
        fresh, actions = rng.random(6) < 0.03, rng.choice([0, 1, 2] * 5 + [-1, 12], 6)
        np.testing.assert_equal(*(each.arrive(states, envs, fresh).parts for each in recalls))
        for each in recalls:
            each.last_action[:] = actions
    np.testing.assert_equal(*(each.state_dict() for each in recalls))


@pytest.mark.parametrize("choices", [Choices(6), FactoredChoices(6, (3, 2))], ids=str)
@pytest.mark.parametrize(("temperature", "greedy"), [(0, True), (0.4, True), (0, False)])
def test_the_compiled_policy_and_gaps(choices, temperature, greedy):
    torch.manual_seed(0)
    q, allowed = torch.randint(3, (50, 2, 6)).float(), torch.rand(50, 1, 6) < 0.6
    allowed[..., ::3] = True
    fast, arrays = compiled(choices), (q.numpy(), allowed.numpy())
    found = fast.policy_on_arrays(*arrays, temperature, greedy), fast.gaps_on_arrays(*arrays)
    expected = choices.policy(q, allowed, temperature, greedy), choices.gaps(q, allowed)
    torch.testing.assert_close(tuple(map(torch.tensor, found)), expected)


@pytest.mark.parametrize("choices", [Choices(6), FactoredChoices(6, (3, 2))], ids=str)
@pytest.mark.parametrize(("temperature", "noise"), [(0, 0), (0.7, 0), (0.7, 0.2)])
def test_draws_come_as_often_as_their_chances_say(choices, temperature, noise):
    q, allowed = (np.tile(row, (20_000, 1)) for row in ([1, 2, 2, 0, 1, 9], [1, 1, 1, 1, 1, 0]))
    (drawn, chances), (fast, fast_chances) = (
        each.draw(q.astype(np.float32), allowed > 0, temperature, np.random.default_rng(0), noise)
        for each in (choices, compiled(choices))
    )
    np.testing.assert_equal(fast, drawn)
    np.testing.assert_allclose(fast_chances, chances, rtol=1e-5)
    _, firsts, counts = np.unique(drawn, return_index=True, return_counts=True, axis=0)
    np.testing.assert_allclose(counts / len(q), chances[firsts], atol=0.01)
    assert choices.picked(allowed, drawn).all()


def test_compiled_landmarks():
    rng = np.random.default_rng(0)
    points, actions = rng.random((5, 2)), rng.integers(5, size=2000)
    states = rng.uniform([0, 0, -1, -1], 1, (2000, 4)).astype(np.float32)
    plain, fast = Landmarks(points), CompiledLandmarks(points)
    np.testing.assert_equal(plain.status(states, None), fast.status(states, None))
    np.testing.assert_equal(*(each.chances(states, None, actions) for each in (plain, fast)))

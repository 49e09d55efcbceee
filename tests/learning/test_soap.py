import copy

import numpy as np
import pytest
import torch
from helpers import TwoViews, assert_same_run, crash, full_run, tiny_run

import qbeta_torch
from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.domains.parts import Part
from qbeta_torch.learning import soap
from qbeta_torch.learning.learner import Learner, Pace
from qbeta_torch.learning.optimiser import Adam
from qbeta_torch.schedules import ZERO

SOAP = {"learner.optimiser": "soap"}


def literal_soap(weight, gradients, rate):
    """The mean is kept unrotated, as in the SOAP paper's algorithm."""
    first, second = soap.BETAS
    mean, squares = np.zeros_like(weight), np.zeros_like(weight)
    moments, basis = np.zeros((weight.shape[1],) * 2), None
    for step, gradient in enumerate(gradients, 1):
        if step < 20 or step % 2 == 0:
            moments = 0.95 * moments + gradient.T @ gradient
        if step in (1, 3, 8) or step % 20 == 0:
            basis = np.linalg.eigh(moments)[1]
            squares = np.maximum(squares, (mean @ basis) ** 2)
        mean = first * mean + (1 - first) * gradient
        squares = second * squares + (1 - second) * (gradient @ basis) ** 2
        size = np.sqrt(squares / (1 - second**step)) + 1e-8
        weight = weight - rate * (mean @ basis / (1 - first**step) / size) @ basis.T
    return weight


@pytest.mark.parametrize("transposed", [False, True])
def test_it_follows_a_literal_loop(transposed):
    gradients = np.random.default_rng(0).normal(size=(45, 6, 4)) @ np.triu(np.ones((4, 4)))
    weight = (torch.ones(4, 6).T if transposed else torch.ones(6, 4)).requires_grad_()
    optimiser = soap.Soap([weight])
    for gradient in gradients:
        weight.grad = torch.tensor(gradient).float()
        optimiser.step(0.1)
    expected = literal_soap(np.ones((6, 4)), gradients, 0.1)
    np.testing.assert_allclose(weight.detach(), expected, atol=1e-3)


def test_only_the_weights_of_codes_take_larger_steps():
    parts = [Part("codes", (12,), (5, 3)), Part("text", (4,))]
    network = QNetwork(parts, Choices(2), [8])
    before = copy.deepcopy(network.state_dict())
    learner = Learner(network, Pace(ZERO, optimiser=soap.Soap))
    plain = copy.deepcopy(network)
    optimisers = learner._optimiser, soap.Soap(list(plain.parameters()))
    for ours, theirs in zip(network.parameters(), plain.parameters(), strict=True):
        ours.grad = torch.randn_like(ours)
        theirs.grad = ours.grad.clone()
    for optimiser in optimisers:
        optimiser.step(0.1)
    quick = {"encoders.0.0.embedding", "pointing.0.weights.weight"}
    for name, weight in network.named_parameters():
        usual = plain.get_parameter(name) - before[name]
        torch.testing.assert_close(weight - before[name], usual * (4 if name in quick else 1))
    assert quick < before.keys()


def test_steps_stay_near_the_learning_rate_as_new_inputs_appear():
    torch.manual_seed(0)
    weight, largest = torch.zeros(5, 30, requires_grad=True), 0
    optimiser = soap.Soap([weight])
    for step in range(120):
        before = weight.detach().clone()
        weight.grad = torch.randn(5, 30) * (torch.arange(30) <= step // 4) * 0.97**step
        optimiser.step(1.0)
        largest = max(largest, (weight.detach() - before).norm(dim=1).max() / 30**0.5)
    assert 0.5 < largest < 4


def test_it_fits_correlated_inputs_sooner_than_adam():
    torch.manual_seed(0)
    inputs = torch.randn(200, 1) + 0.05 * torch.randn(200, 8)
    targets, errors = inputs @ torch.randn(8, 3), []
    for kind in (Adam, soap.Soap):
        weight = torch.zeros(3, 8, requires_grad=True)
        optimiser = kind([weight])
        for step in range(150):
            (loss := (inputs @ weight.T - targets).square().mean()).backward()
            optimiser.step(0.1 * (1 - step / 150))
        errors.append(loss.item())
    assert errors[1] < errors[0] / 20


def test_what_it_cannot_rotate_gets_adams_step():
    torch.manual_seed(0)
    ours = torch.nn.ParameterList(torch.randn(*shape) for shape in [(3,), (2, 300), (2, 2, 2)])
    ours.extend([torch.ones(2, 2), torch.ones(2, 2)])  # one has no gradient, and one's is 0
    theirs = copy.deepcopy(ours)
    optimisers = soap.Soap(list(ours)), torch.optim.Adam(theirs, 0.1, soap.BETAS)
    for _ in range(5):
        optimisers[1].zero_grad()
        for parameters in (ours, theirs):
            (sum(each.sin().sum() for each in parameters[:3]) + 0 * parameters[3].sum()).backward()
        optimisers[0].step(0.1)
        optimisers[1].step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_a_rare_large_gradient_counts_in_full():
    """The mean of the samples is 1. With a short average of squares, it would end near 0.5."""
    estimate, total = torch.zeros(1, 1, requires_grad=True), 3000
    optimiser = soap.Soap([estimate])
    for step in range(total):
        estimate.grad = estimate.detach() - 16.0 * (step % 16 == 0)
        optimiser.step(0.02 * (1 - step / total))
    assert estimate.item() == pytest.approx(1, abs=0.05)


def test_it_learns_the_exact_values():
    run = full_run(domain="chain", beta=0.5, steps=60_000, **SOAP)
    assert run.summary["exact"]["rms_error"] < 0.001


@pytest.mark.parametrize(
    "problem", [{"domain": "pinball"}, {"env": TwoViews, "discover": "novelty"}]
)
def test_it_resumes_exactly(problem, monkeypatch):
    settings = problem | SOAP | {"checkpoint_every": 600}
    crash(monkeypatch, 1000, **settings)
    qbeta_torch.train(run_dir="run", resume=True, **problem)
    assert_same_run("run", tiny_run(**settings).directory)
    adam = torch.load(
        tiny_run(**problem | {"learner.optimiser": "adam"}).directory / "checkpoints/last.pt"
    )
    assert "rotations" in str(torch.load("run/checkpoints/last.pt"))
    assert "rotations" not in str(adam)


def test_pinball_without_landmarks_in_seconds():
    sizes = {"steps": 250_000, "num_envs": 128, "learner.replay_ratio": 2}
    run = full_run(experiment="pinball_quick", seed=101, **sizes)
    assert run.summary["evaluation"]["length_mean"] < 100

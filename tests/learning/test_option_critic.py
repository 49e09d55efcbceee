"""Learned terminations and option policies, against the exact solver."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import assert_same_run, crash, curves, tiny_run
from scipy import sparse

import qbeta_torch
from qbeta_torch import InputError, RunError
from qbeta_torch.agent.choices import Choices
from qbeta_torch.agent.network import QNetwork
from qbeta_torch.agent.states import States
from qbeta_torch.domains.parts import Part
from qbeta_torch.learning import option_critic
from qbeta_torch.learning.objective import OptionObjective
from qbeta_torch.reference.model import FiniteModel
from qbeta_torch.reference.solver import Solver
from qbeta_torch.replay.records import Steps, Windows

S, A, OPTIONS, GAMMA = 4, 3, 2, 0.8
LEARNED = {"experiment": "option_critic", "domain.goal": [2, 3]}


class Policies(SimpleNamespace):
    def __len__(self):
        return OPTIONS


def test_both_gradients_equal_finite_differences_of_the_exact_value(monkeypatch):
    """Every transition is replayed as often as it happens, discounted, under uniform actions."""
    monkeypatch.setattr(option_critic, "POLICY_ENTROPY", 0)
    monkeypatch.setattr(option_critic, "TERMINATION_ENTROPY", 0)
    torch.manual_seed(0)
    rng, states = np.random.default_rng(0), np.arange(S)
    arrivals, rewards = rng.integers(S, size=(S, A)), rng.normal(size=(S, A))
    continues = sparse.csr_array(np.eye(S)[arrivals.ravel()])
    model = FiniteModel(states, continues, rewards, np.eye(S)[0], None)
    part = [Part("category", (1,), (S,))]
    policies, stops = QNetwork(part, Choices(A), [], OPTIONS), QNetwork(part, Choices(OPTIONS), [])
    for network in (policies, stops):
        torch.nn.init.normal_(network.head.weight)

    def solve():
        pi = policies([torch.tensor(states[:, None])]).detach().double().softmax(-1).numpy()
        beta = stops([torch.tensor(states[:, None])]).detach().double().sigmoid()[:, 0].numpy()
        status = np.ones((S, OPTIONS), bool), np.zeros((S, OPTIONS))
        options = Policies(
            reports_policy=status[0], status=lambda *_: status, policies=lambda *_: pi
        )
        solver = Solver(model, options, GAMMA)
        q = solver.evaluate(solver.uniform(), beta)
        return pi, beta, q, solver.start_value(q, solver.uniform())

    pi, beta, q, _ = solve()
    moves = np.einsum("soa,sat->sot", pi, np.eye(S)[arrivals])
    goes_on = (1 - beta)[..., None] * np.eye(OPTIONS) + beta[..., None] / OPTIONS
    flow = np.einsum("sot,top->sotp", moves, goes_on).reshape(S * OPTIONS, -1)
    start = np.repeat(model.start, OPTIONS) / OPTIONS
    visits = np.linalg.solve(np.eye(len(flow)) - GAMMA * flow.T, start).reshape(S, OPTIONS)

    critic = OptionObjective(GAMMA, Choices(OPTIONS), [None], greedy=False, all_options=True)
    objective = option_critic.OptionCritic(critic, stops, policies, slice(OPTIONS), True, 0.0)
    for s, o, a in np.ndindex(S, OPTIONS, A):
        ends, no = np.array([s, arrivals[s, a]])[:, None], np.zeros((1, 1), bool)
        flags = np.ones((2, 1, OPTIONS), bool)
        known = np.ones((1, 1, OPTIONS), np.float32), np.array([[a]]), np.float32([[1 / A]])
        steps = Steps(np.array([[o]]), np.float32([[rewards[s, a]]]), no, no, no, *known)
        windows = Windows(States((ends[..., None],), flags, 0.0 * flags), steps, ~no, ~no)
        values = q[ends][:, :, None]
        loss = objective.loss(values, values, windows, 0.0)
        (loss.of_companions * visits[s, o] / A / loss.target_square**0.5).backward()

    for network in (policies, stops):
        weight, slopes = network.head.weight.data.view(-1), []
        for index in range(len(weight)):
            weight[index] += 0.01
            above = solve()[-1]
            weight[index] -= 0.02
            slopes.append((above - solve()[-1]) / 0.02)
            weight[index] += 0.01
        assert np.abs(slopes).max() > 0.01
        np.testing.assert_allclose(-network.head.weight.grad.ravel(), slopes, atol=1e-4)


def test_a_deliberation_cost_lengthens_the_options():
    def decisions(cost):
        settings = {"domain": "chain", "beta": "learned", "deliberation_cost": cost, "steps": 8000}
        run = tiny_run(**settings, target_policy="greedy", **{"learner.learning_rate": 0.02})
        return curves(run.directory)["learner/mean_beta"][-1][1]

    assert decisions(0) > 0.4
    assert decisions(3) < 0.1


@pytest.mark.parametrize(
    "settings",
    [
        LEARNED,
        {"beta": "learned", "deliberation_cost": 10},
        {"domain": "taxi", "options": ["taxi", {"learned": 2}], "beta": 0.1, "zeta": 1},
    ],
    ids=["both", "terminations", "policies"],
)
def test_it_resumes_exactly(settings, monkeypatch):
    settings = settings | {"steps": 800, "checkpoint_every": 200}
    crash(monkeypatch, 500, **settings)
    qbeta_torch.train(run_dir="run", resume=True)
    assert_same_run("run", tiny_run(**settings).directory)


def test_learned_options_are_measured_drawn_and_reused_as_they_ended():
    run = tiny_run(**LEARNED, steps=4000)
    rooms = {"domain": "rooms", "domain.goal": [2, 3], "beta": 0}
    frozen = qbeta_torch.solve(**rooms, options=[{"run": run.directory}])
    assert run.summary["exact"]["target_value"] == pytest.approx(frozen.start_value, rel=1e-4)
    options = qbeta_torch.load_options(run.directory)
    assert qbeta_torch.solve(**rooms, options=options).start_value == pytest.approx(
        frozen.start_value
    )
    assert options[0].action_probabilities(14).sum() == pytest.approx(1)
    assert 0 < options[0].end_probability(14) < 1
    reusing = tiny_run(**rooms | {"beta": "learned"}, options=["actions", *options[:2]], steps=400)
    assert qbeta_torch.load(reusing.directory).option_names[4:] == ["learned 1", "learned 2"]
    assert qbeta_torch.show_options(run.directory, episodes=1).figures[0].stat().st_size > 20_000
    assert {"option_duration/00 learned 1", "option_use/03 learned 4"} < curves(
        run.directory
    ).keys()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"zeta": "learned"}, "need beta=learned"),
        ({"beta": "learned", "algorithm": "onpolicy_plain"}, "needs algorithm=qbeta"),
        ({"options": [{"learned": 2}, {"learned": 2}]}, "may have one"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        tiny_run(domain="chain", **settings)


def test_the_study_runs_in_its_quick_form(monkeypatch):
    monkeypatch.setattr("qbeta_torch.domains.rooms.Rooms.TIME_LIMIT", 40)
    study = qbeta_torch.study(
        "learned_options", quick=True, progress=False, hydra=["hydra/launcher=basic"]
    )
    assert list(study.verdicts) == [1, 2, 3]
    longer = next(row for row in study.findings if row["claim"] == 2)
    assert longer["mean"] > 0.1  # an option outlasts a single step
    assert study.figures[0].stat().st_size > 10_000


def test_policies_that_are_not_finite_stop_the_run(monkeypatch):
    monkeypatch.setattr(option_critic, "POLICY_ENTROPY", np.nan)
    with pytest.raises(RunError, match="not finite"):
        tiny_run(domain="chain", options=[{"learned": 2}], epsilon_opt=0.05)

"""An own trace, an own behaviour rule, and training on the tensor form."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_same_run, crash, curves, full_run, tiny_run

import qbeta_torch
from examples.small_envs import leans
from qbeta_torch import Behaviour, InputError
from qbeta_torch.agent import network
from qbeta_torch.learning import objective, traces

CHAIN = {"domain": "chain", "beta": 0.3, "steps": 60_000, "learner.learning_rate": 0.004}


def one_step(beta, mu, ratio):
    return 0, 0


def values(run):
    return run.agent.q_values(range(19))


@pytest.mark.parametrize("all_options", [True, False])
def test_the_tensor_form_alone_learns_the_exact_values(all_options, monkeypatch):
    monkeypatch.setattr("qbeta_torch.assembly.networks.CompiledQNetwork", None)
    run = full_run(**CHAIN, all_options=all_options, **{"learner.compiled": False})
    assert run.summary["exact"]["rms_error"] < 0.02


@pytest.mark.parametrize("all_options", [True, False])
def test_an_own_trace_changes_the_way_and_not_the_fixed_point(all_options):
    settings = CHAIN | {"all_options": all_options, "evaluation.every": 5000}
    settings |= {"evaluation.episodes": 1, "evaluation.final_episodes": 1}
    own, usual = (curves(full_run(**settings, trace=t).directory) for t in (one_step, None))
    assert own["exact/rms_error"][0][1] > usual["exact/rms_error"][0][1] + 0.05
    assert own["exact/rms_error"][-1][1] < 0.02
    assert {value for _, value in own["learner/mean_trace"]} == {0}


def test_a_trace_from_yaml_trains_and_its_agent_loads_without_trust():
    Path("my_trace.py").write_text("def cut(beta, mu, ratio, by):\n    return by * (1 - beta), 0")
    Path("c.yaml").write_text("domain: chain\nlearner:\n  trace: {_target_: my_trace.cut, by: 0}")
    run = tiny_run(config="c.yaml")
    assert (values(run) == values(tiny_run(domain="chain", trace=one_step))).all()
    assert (qbeta_torch.load(run.directory).q_values(range(19)) == values(run)).all()
    with pytest.raises(InputError, match=r"would import \['my_trace.cut'\]"):
        qbeta_torch.train(run_dir=run.directory, resume=True, steps=3200)


@pytest.mark.parametrize("all_options", [True, False])
def test_an_edit_of_the_default_trace_is_trained_with(all_options, monkeypatch):
    settings = {"domain": "chain", "all_options": all_options}
    expected = values(tiny_run(**settings, trace=one_step))
    assert (values(tiny_run(**settings)) != expected).any()
    monkeypatch.setattr(traces.qbeta_trace, "__code__", one_step.__code__)
    assert (values(tiny_run(**settings)) == expected).all()


def test_a_trace_above_the_default_is_pointed_out(caplog):
    tiny_run(domain="chain", steps=8, trace=one_step)
    assert "may diverge" not in caplog.text
    tiny_run(domain="chain", steps=8, trace=lambda beta, mu, ratio: (1 - beta, 3))
    assert "may diverge" in caplog.text


def test_an_edit_of_the_loss_is_trained_with(monkeypatch):
    usual, squared_error = values(tiny_run(domain="chain")), objective.squared_error
    monkeypatch.setattr(
        objective, "squared_error", lambda q, g, *rest: squared_error(q, g + 5, *rest)
    )
    assert values(tiny_run(domain="chain")).mean() > usual.mean() + 1


def test_an_edit_of_the_layers_is_trained_with(monkeypatch):
    usual = values(tiny_run(domain="chain"))
    monkeypatch.setattr(network.nn, "ReLU", lambda inplace: torch.nn.Tanh())
    assert (values(tiny_run(domain="chain")) != usual).any()


class Alternating(Behaviour):
    """Takes the options in turn, for three steps each."""

    turn = 0

    def choose(self, now, rows):
        self.turn += 1
        return (self.turn + self.rng.integers(2, size=len(rows))) % 2

    def stop_chance(self, now, running, age):
        return age >= 3

    def state_dict(self):
        return {"turn": np.int64(self.turn)}

    def load_state_dict(self, state):
        self.turn = state["turn"]


def test_an_own_behaviour_is_followed_and_moves_no_value():
    summary = full_run(**CHAIN, behaviour=Alternating).summary
    assert 2.8 < summary["steps"] / summary["decisions"] <= 3
    assert summary["exact"]["rms_error"] < 0.02


def test_an_own_behaviour_resumes(monkeypatch):
    settings = {"domain": "chain", "behaviour": Alternating, "checkpoint_every": 200}
    crash(monkeypatch, 700, **settings)
    tiny_run(run_dir="run", resume=True, **settings)
    assert_same_run("run", tiny_run(**settings).directory)


def rule(**methods):
    return type("Rule", (Behaviour,), methods)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"behaviour": rule(choose=lambda *_: np.array([0]))}, "Rule.choose returned"),
        ({"behaviour": rule(choose=lambda _, __, rows: rows + 2)}, "an option that can start"),
        ({"behaviour": rule(stop_chance=lambda *_: [0, 1, 0])}, "Rule.stop_chance returned"),
        ({"behaviour": rule(stop_chance=lambda *_: 2)}, "Rule.stop_chance returned"),
        ({"behaviour": lambda context: None}, "Expected a subclass"),
        (
            {"behaviour": rule(act=Behaviour.act), "options": leans(), "epsilon_opt": 0.1},
            "own probability",
        ),
        ({"trace": lambda beta, mu, ratio: beta}, r"must return \(stay, switch\)"),
        ({"trace": lambda beta, mu, ratio: (beta[0], 0)}, "tensors of shape"),
        ({"trace": lambda beta, mu, ratio: (0, mu == mu.amax(-1, True))}, "elementwise"),
        ({"trace": one_step, "algorithm": "onpolicy_plain"}, "needs algorithm=qbeta"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        tiny_run(domain="chain", **settings)

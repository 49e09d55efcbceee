"""With domain.overlap, another process makes a round's updates while the run acts."""

import multiprocessing
import os
import threading
import time
from functools import partial
from pathlib import Path

import gymnasium as gym
import pytest
import torch
from helpers import OneState, assert_same_run, countdown, crash, curves, tiny_run

import qbeta_torch
from qbeta_torch import InputError, RunError
from qbeta_torch.assembly import loop
from qbeta_torch.config.auto import Task
from qbeta_torch.config.defaults import fresh_config

pytestmark = pytest.mark.usefixtures("no_process_is_left")

CARTPOLE = {"domain": "gym", "domain.id": "CartPole-v1"}
PENDULUM = {"domain": "gym", "domain.id": "Pendulum-v1"}
LEARNED_OPTIONS = {"domain": "chain", "beta": "learned", "learner.averaging": 1}


class OneRoundLate:
    """The same lag, with no other process."""

    def __init__(self, learner, threads):
        self.learner, self.waiting, self.updates = learner, ([], 0), 0
        self.state_dict, self.close = learner.state_dict, lambda: None

    def learn(self, batches, progress):
        earlier, self.waiting = self.waiting, (list(batches), progress)
        self.updates += len(self.waiting[0])
        return self.learner.learn(*earlier)


@pytest.mark.parametrize(
    "task",
    [CARTPOLE, PENDULUM, pytest.param(LEARNED_OPTIONS, marks=pytest.mark.slow)],
    ids=["finite", "exact", "learned options"],
)
def test_the_weights_come_exactly_one_round_late(task, monkeypatch):
    threads = []
    run = tiny_run(**task, threads=2, callback=lambda *_: threads.append(torch.get_num_threads()))
    assert threads == [1]
    monkeypatch.setattr(loop, "SecondCore", OneRoundLate)
    literal = tiny_run(**task, threads=2)
    assert len(curves(run.directory)["learner/loss"]) > 2
    assert curves(run.directory)["learner/loss"] == curves(literal.directory)["learner/loss"]
    assert run.summary["evaluation"] == literal.summary["evaluation"]
    assert run.summary["updates"] == tiny_run(**task).summary["updates"]


def with_dropout(shape):
    return torch.nn.Sequential(torch.nn.Linear(shape[0], 8), torch.nn.Dropout(0.2))


def test_it_resumes_exactly_from_the_middle_of_a_round(monkeypatch):
    monkeypatch.setattr(loop, "MIN_ROUNDS", 10)  # so that a round has 160 steps
    settings = CARTPOLE | {"threads": 2, "network": with_dropout}
    crash(monkeypatch, 1000, **settings, checkpoint_every=600)
    qbeta_torch.train(run_dir="run", resume=True, network=with_dropout)
    whole = tiny_run(**settings)
    assert_same_run("run", whole.directory)

    alone = {"domain.overlap": False, "steps": 2400, "network": with_dropout}
    longer = qbeta_torch.train(run_dir="run", resume=True, **alone)
    assert longer.summary["updates"] == whole.summary["updates"] + 800 // 32


def test_bulky_observations_keep_all_threads_for_torch():
    assert fresh_config({"threads": 2}, Task()).domain.overlap
    assert not fresh_config({"threads": 1}, Task()).domain.overlap
    many = countdown(observation_space=gym.spaces.Discrete(10_000), look=lambda self: self.left)
    threads = []
    tiny_run(
        env=many, steps=80, threads=2, callback=lambda *_: threads.append(torch.get_num_threads())
    )
    assert threads == [2]


def test_a_daemon_keeps_to_its_own_process(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert tiny_run(domain="cartpole", steps=160, threads=2).summary["updates"] == 3
    with pytest.raises(InputError, match="A daemon process cannot"):
        tiny_run(domain="cartpole", **{"domain.overlap": True})


class LetsTheUpdateEnd(OneState):
    def step(self, action):
        if self.after == -2:  # two steps are done, and they have earned the first update
            Path("stepped").touch()
        return super().step(action)


@pytest.mark.slow
def test_the_run_acts_during_an_update():
    def trace(beta, mu, ratio):
        deadline = time.monotonic() + 60
        while multiprocessing.parent_process() and not Path("stepped").exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return 1 - beta, beta

    sizes = {"learner.warmup": 1, "learner.replay_ratio": 32, "num_envs": 1, "steps": 8}
    env = lambda: LetsTheUpdateEnd(terminates=True)  # noqa: E731
    run = tiny_run(env=env, threads=2, discover=None, trace=trace, **sizes)
    assert run.summary["updates"] == 7


@pytest.mark.parametrize(
    ("fault", "error", "words"),
    [
        ("raises", KeyError, "(?s)it broke.*in trace.*saved"),
        pytest.param("dies", RunError, "process died with exit code 3", marks=pytest.mark.slow),
        pytest.param("odd", RunError, "(?s)An update failed.*it broke", marks=pytest.mark.slow),
    ],
)
def test_a_fault_in_the_other_process_is_told(fault, error, words):
    class Unpicklable(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} {second}")

    calls = []

    def trace(beta, mu, ratio):
        calls.append(1)
        if len(calls) == 20 and fault == "dies":
            os._exit(3)
        if len(calls) == 20:
            raise KeyError("it broke") if fault == "raises" else Unpicklable("it", "broke")
        return 1 - beta, beta

    settings = {"trace": trace, "run_dir": "run", "checkpoint_every": 80}
    with pytest.raises(error, match=words):
        tiny_run(domain="cartpole", threads=2, **settings)
    assert qbeta_torch.load("run").q_values([[0.0] * 4]).shape == (1, 2)


def test_a_network_that_cannot_be_sent_is_named():
    def body(shape):
        layer = torch.nn.Linear(shape[0], 8)
        layer.forward = partial(lambda lock, inputs: inputs, Undivided())
        return layer

    class Undivided:
        lock = threading.Lock()  # copies share it, but no other process can

    with pytest.raises(InputError, match=r"cannot go to another process.*domain\.overlap=false"):
        tiny_run(domain="cartpole", threads=2, network=body)

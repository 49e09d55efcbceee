"""With domain.overlap, the environments step on another core while the run learns."""

import multiprocessing
import os
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from helpers import Countdown, OneState, assert_same_run, countdown, crash, curves, tiny_run

import qbeta_torch
from qbeta_torch import InputError, RunError
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.domains.gym_domain import GymDomain
from qbeta_torch.learning.learner import Learner

OVERLAP = {"domain.overlap": True}


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(psutil.Process().children())
    yield
    left = set(psutil.Process().children()) - before
    assert [each for each in left if "resource_tracker" not in " ".join(each.cmdline())] == []


def test_the_run_is_the_same_wherever_the_copies_step(monkeypatch):
    settings = OVERLAP | {"domain": "cartpole"}
    elsewhere = tiny_run(**settings).directory
    assert_same_run(elsewhere, tiny_run(**settings, **{"domain.processes": True}).directory)
    monkeypatch.setattr(GymDomain, "for_training", lambda self, size: self.batched(size, True))
    assert_same_run(elsewhere, tiny_run(**settings).directory)


def test_a_second_thread_goes_to_the_environments():
    threads = []
    run = tiny_run(
        domain="cartpole", threads=2, callback=lambda *_: threads.append(torch.get_num_threads())
    )
    assert set(threads) == {1}
    losses = curves(tiny_run(domain="cartpole", **OVERLAP).directory)["learner/loss"]
    assert curves(run.directory)["learner/loss"] == losses
    assert not fresh_config({"threads": 2}).domain.overlap  # Pinball has no process to step in


def wait_for(name):
    deadline = time.monotonic() + 60
    while not Path(name).exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class WaitsForAnUpdate(OneState):
    """Its 50th step returns only once an update has been made meanwhile."""

    def step(self, action):
        if self.after == -50:
            Path("waiting").touch()
            wait_for("updated")
        return super().step(action)


def test_updates_are_made_during_a_step(monkeypatch):
    update = Learner.update

    def announced(learner, *arguments):
        if learner.updates == 49:  # the one that the 50th step earned
            wait_for("waiting")
            Path("updated").touch()
        return update(learner, *arguments)

    monkeypatch.setattr(Learner, "update", announced)
    sizes = {"learner.warmup": 0, "learner.replay_ratio": 32, "num_envs": 1, "steps": 60}
    sizes |= {"discover": None}  # which has a learner of its own, and waits for a reward
    run = tiny_run(env=lambda: WaitsForAnUpdate(terminates=True), **OVERLAP, **sizes)
    assert run.summary["updates"] == 59
    assert Path("updated").exists()


@pytest.mark.parametrize("engine", ["gymnasium", "envpool"])
def test_it_resumes_exactly(engine, monkeypatch):
    domain = {"name": "cartpole", "overlap": True}
    if engine == "envpool":
        pytest.importorskip("envpool")
        domain |= {"name": "minigrid", "id": "MiniGrid-Empty-Random-5x5-v0", "engine": engine}
    crash(monkeypatch, 1000, domain=domain, checkpoint_every=600)
    qbeta_torch.train(run_dir="run", resume=True)
    assert_same_run("run", tiny_run(domain=domain).directory)
    with pytest.raises(InputError, match=r"cannot change the experiment: domain\.overlap"):
        qbeta_torch.train(run_dir="run", resume=True, **{"domain.overlap": False})


def test_masks_arrive():
    def step(self, action):
        assert action != 2
        return Countdown.step(self, action)

    env = countdown(info=lambda self: {"action_mask": np.array([1, 1, 0])}, step=step)
    assert tiny_run(env=env, **OVERLAP).summary["evaluation"]["return_mean"] == 4


class UsesTorch(OneState):
    def reset(self, **settings):
        assert not multiprocessing.parent_process() or torch.get_num_threads() == 1
        (torch.ones(300, 300) @ torch.ones(300, 300)).tanh()
        return super().reset(**settings)


@pytest.mark.parametrize("key", ["domain.overlap", "domain.processes"])
def test_a_worker_does_not_wait_for_threads_that_it_lacks(key):
    run = tiny_run(env=lambda: UsesTorch(True), threads=3, steps=8, num_envs=2, **{key: True})
    assert run.summary["steps"] == 8


class HasAHelper(OneState):
    def __init__(self):
        super().__init__(terminates=True)
        helper = multiprocessing.Process(target=int)
        helper.start()
        helper.join()


@pytest.mark.parametrize("key", ["domain.overlap", "domain.processes"])
def test_an_environment_may_start_a_process(key):
    assert tiny_run(env=HasAHelper, steps=8, num_envs=1, **{key: True}).summary["steps"] == 8


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


class Faulty(OneState):
    def step(self, action):
        if self.after == -30 and multiprocessing.parent_process():
            if self.fault == "dies":
                os._exit(3)
            raise KeyError("it broke") if self.fault == "raises" else Unpicklable("it", "broke")
        return super().step(action)


@pytest.mark.parametrize(
    ("fault", "error", "words"),
    [
        ("dies", RunError, "process died with exit code 3"),
        ("raises", KeyError, "(?s)it broke.*test_overlap.py"),
        ("odd", RunError, "(?s)An environment failed.*it broke"),
    ],
)
def test_a_fault_in_the_other_process_is_told(fault, error, words):
    with pytest.raises(error, match=words):
        tiny_run(
            env=lambda: Faulty(True, fault=fault), run_dir="run", checkpoint_every=80, **OVERLAP
        )
    assert qbeta_torch.load("run", env=OneState).q_values([0.0]).shape == (1, 2)


def test_the_built_in_simulators_refuse_it():
    with pytest.raises(InputError, match="no meaning with domain=pinball"):
        tiny_run(**OVERLAP)

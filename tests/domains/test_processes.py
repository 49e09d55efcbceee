"""With domain.processes, each environment steps in a process of its own."""

import multiprocessing
import os

import numpy as np
import pytest
import torch
from helpers import Countdown, OneState, countdown, tiny_run

import qbeta_torch
from qbeta_torch import RunError

PROCESSES = {"domain.processes": True, "num_envs": 2}


pytestmark = pytest.mark.usefixtures("no_process_is_left")


def test_masks_arrive():
    def step(self, action):
        assert action != 2
        return Countdown.step(self, action)

    env = countdown(info=lambda self: {"action_mask": np.array([1, 1, 0])}, step=step)
    assert tiny_run(env=env, **PROCESSES).summary["evaluation"]["return_mean"] == 4


class UsesTorch(OneState):
    def reset(self, **settings):
        assert not multiprocessing.parent_process() or torch.get_num_threads() == 1
        (torch.ones(300, 300) @ torch.ones(300, 300)).tanh()
        return super().reset(**settings)


def test_a_worker_does_not_wait_for_threads_that_it_lacks():
    run = tiny_run(env=lambda: UsesTorch(True), threads=3, steps=8, **PROCESSES)
    assert run.summary["steps"] == 8


class HasAHelper(OneState):
    def __init__(self):
        super().__init__(terminates=True)
        helper = multiprocessing.Process(target=int)
        helper.start()
        helper.join()


def test_an_environment_may_start_a_process():
    assert tiny_run(env=HasAHelper, steps=8, **PROCESSES).summary["steps"] == 8


class Faulty(OneState):
    def step(self, action):
        if self.after == -30 and multiprocessing.parent_process():
            if self.fault == "dies":
                os._exit(3)
            raise KeyError("it broke")
        return super().step(action)


@pytest.mark.parametrize(
    ("fault", "error", "words"),
    [
        ("dies", RunError, "process died with exit code 3"),
        ("raises", KeyError, "it broke"),
    ],
)
def test_a_fault_in_the_other_process_is_told(fault, error, words):
    with pytest.raises(error, match=words):
        tiny_run(
            env=lambda: Faulty(True, fault=fault), run_dir="run", checkpoint_every=20, **PROCESSES
        )
    assert qbeta_torch.load("run", env=OneState).q_values([0.0]).shape == (1, 2)

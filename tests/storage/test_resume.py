"""A run is never lost: real processes are stopped, and must end as if they had not been."""

import itertools
import os
import random
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    TINY,
    OneState,
    as_arguments,
    assert_same_run,
    crash,
    curves,
    snapshot,
    tiny_run,
)
from stopped_training import ERRORS, exit_code, start

import qbeta_torch
from qbeta_torch import InputError, RunError
from qbeta_torch.storage.folder import new_folder

LONG = TINY | {
    "steps": 8000,
    "checkpoint_every": 400,
    "evaluation.every": 5000,
    "evaluation.episodes": 2,
}
LAST = Path("run/checkpoints/last.pt")


def command(**settings):
    return as_arguments(LONG | settings | {"run_dir": "run", "resume": True})


def wait_for_new_checkpoint(is_running):
    def stamp():
        return LAST.exists() and LAST.stat().st_mtime_ns

    before = stamp()
    while stamp() == before:
        assert is_running()
        time.sleep(0.005)


def assert_resumes_exactly(**settings):
    assert torch.load(LAST)["steps"] < (LONG | settings)["steps"]
    qbeta_torch.train(run_dir="run", resume=True)
    whole = qbeta_torch.train(**LONG | settings).directory
    assert_same_run("run", whole)
    assert curves("run") == curves(whole)


@pytest.mark.parametrize("domain", ["pinball", "acrobot"])
def test_killed_at_random_moments_and_during_a_write(domain):
    moments = random.Random(domain)
    for _ in range(2):
        process = start(command(domain=domain))
        wait_for_new_checkpoint(process.is_alive)
        time.sleep(moments.uniform(0, 0.08))
        process.kill()
        assert exit_code(process) == -signal.SIGKILL
    assert exit_code(start(command(domain=domain), "kill", 2)) == -signal.SIGKILL, (
        ERRORS.read_text()
    )
    assert LAST.with_name(".last.pt.partial").exists()
    assert_resumes_exactly(domain=domain)


@pytest.mark.parametrize(
    ("number", "settings"),
    [
        (signal.SIGINT, {"domain": "cliffwalk", "extra_betas": [0.5]}),
        (signal.SIGTERM, {"domain": "cartpole", "domain.processes": True}),
    ],
)
def test_signals_save_and_say_how_to_go_on(number, settings):
    process = start(command(**settings))
    wait_for_new_checkpoint(process.is_alive)
    os.kill(process.pid, number)
    assert exit_code(process) == 128 + number
    errors = ERRORS.read_text()
    assert f"Saved at step {torch.load(LAST)['steps']:,}" in errors
    assert "run_dir=run resume=true" in errors
    assert "Traceback" not in errors
    assert_resumes_exactly(**settings)


@pytest.mark.parametrize("fault", ["kill in the replay", "kill between", "kill after"])
def test_killed_around_the_two_files(fault):
    settings = {"domain": "chain", "steps": 2000}
    assert exit_code(start(command(**settings), fault, 3)) == -signal.SIGKILL, ERRORS.read_text()
    assert_resumes_exactly(**settings)
    assert sorted(path.name for path in LAST.parent.iterdir()) == [
        "best.pt",
        "last.pt",
        "replay-2000.pt",
    ]


def test_a_full_disk_keeps_the_previous_checkpoint():
    assert exit_code(start(command(domain="chain"), "full", 3)) == 1
    errors = ERRORS.read_text()
    assert "Cannot write" in errors
    assert "Traceback" not in errors
    assert torch.load(LAST)["steps"] == 800
    assert_resumes_exactly(domain="chain")


def test_two_processes_cannot_write_one_folder():
    process = start(command(domain="chain", steps=10**9))
    try:
        wait_for_new_checkpoint(process.is_alive)
        with pytest.raises(InputError, match="Another process is training in run"):
            qbeta_torch.train(run_dir="run", resume=True)
        wait_for_new_checkpoint(process.is_alive)
    finally:
        process.kill()
        process.join()


def test_runs_started_together_get_different_folders():
    assert len({new_folder("chain") for _ in range(5)}) == 5


def test_before_the_first_checkpoint_it_starts_afresh_with_its_own_settings(monkeypatch):
    crash(monkeypatch, 400, domain="chain", seed=3)
    assert not LAST.exists()
    qbeta_torch.train(run_dir="run", resume=True)
    whole = tiny_run(domain="chain", seed=3).directory
    assert_same_run("run", whole)
    assert curves("run") == curves(whole)


def test_curves_survive_an_event_file_whose_name_sorts_late(monkeypatch):
    crash(monkeypatch, 1000, domain="chain", checkpoint_every=400)
    (old,) = Path("run").glob("events.out.tfevents.*")
    old.rename(f"run/events.out.tfevents.{int(time.time()) + 1}.zzz")
    qbeta_torch.train(run_dir="run", resume=True)
    assert curves("run") == curves(tiny_run(domain="chain").directory)


def with_dropout(shape):
    return torch.nn.Sequential(torch.nn.Linear(shape[0], 8), torch.nn.Dropout())


def test_a_network_that_draws_random_numbers_resumes_exactly(monkeypatch):
    settings = {"domain": "chain", "network": with_dropout, "checkpoint_every": 400}
    crash(monkeypatch, 1000, **settings)
    tiny_run(run_dir="run", resume=True, **settings)
    assert_same_run("run", tiny_run(**settings).directory)


def test_it_says_when_replay_does_not_restore_an_environment(monkeypatch, caplog):
    clock = itertools.count()

    class Unseeded(OneState):
        def step(self, action):
            return np.float32([next(clock)]), *super().step(action)[1:]

    crash(monkeypatch, 1000, env=Unseeded, checkpoint_every=400)
    assert qbeta_torch.train(env=Unseeded, run_dir="run", resume=True).summary["steps"] == 1600
    assert "could not be brought back" in caplog.text


def test_a_finished_run_is_left_as_it_is():
    first = tiny_run(domain="chain", run_dir="run", resume=True)
    before = snapshot("run")
    assert tiny_run(domain="chain", run_dir="run", resume=True).summary == first.summary
    with pytest.raises(InputError, match="already holds a run"):
        tiny_run(domain="chain", run_dir="run")
    for change, message in [
        ({"beta": 0.9}, r"beta=0.9 \(the run has 0.5\)"),
        ({"steps": 800}, "steps=800"),
        ({"domain": "taxi"}, "domain='taxi'"),
        ({"learner.window": 2}, "learner.window=2"),
        ({"bta": 2}, "Did you mean beta"),
    ]:
        with pytest.raises(InputError, match=message):
            qbeta_torch.train(run_dir="run", resume=True, **change)
    assert snapshot("run") == before


def test_a_new_argument_is_a_change_even_if_null():
    tiny_run(domain={"name": "gym", "id": "FrozenLake-v1"}, run_dir="run", steps=8)
    with pytest.raises(InputError, match=r"domain\.kwargs\.map_name=None"):
        qbeta_torch.train(run_dir="run", resume=True, **{"domain.kwargs.map_name": None})


def test_a_longer_run_goes_on_learning():
    settings = {"domain": "chain", "run_dir": "run", "learner.learning_rate": 0.02}
    short = tiny_run(**settings).summary
    long = qbeta_torch.train(run_dir="run", resume=True, steps=16_000).summary
    assert long["exact"]["rms_error"] < short["exact"]["rms_error"] / 2
    step, rate = next(point for point in curves("run")["learner/learning_rate"] if point[0] > 1600)
    first_rate = curves("run")["learner/learning_rate"][0][1]
    assert rate == pytest.approx(first_rate * (1 - step / 16_000), rel=0.1)
    assert tiny_run(**settings, resume=True).summary == long


def test_a_folder_with_someone_elses_config_is_not_overwritten():
    Path("config.yaml").write_text("beta: 1")
    with pytest.raises(InputError, match="would overwrite"):
        tiny_run(run_dir=".", resume=True)
    assert Path("config.yaml").read_text() == "beta: 1"


@pytest.mark.parametrize("fault", ["reward", "observation"])
def test_a_non_finite_number_stops_the_run(fault):
    with pytest.raises(RunError, match=f"{fault}.* not finite.*Stopped at step 952, and saved"):
        tiny_run(env=lambda: OneState(fault=fault, after=120), run_dir="run", checkpoint_every=400)
    assert torch.load(LAST)["steps"] == 952
    assert np.isfinite(qbeta_torch.load("run", env=OneState).q_values([0.0])).all()


def test_a_non_finite_loss_stops_the_run():
    class Diverges(torch.nn.Linear):
        updates = 0

        def forward(self, inputs):
            self.updates += self.training
            return super().forward(inputs) * (np.nan if self.training and self.updates > 25 else 1)

    with pytest.raises(RunError, match=r"loss is not finite.*Stopped at step 896 \("):
        tiny_run(
            domain="chain", network=lambda s: Diverges(s[0], 4), run_dir="run", checkpoint_every=400
        )
    assert torch.load(LAST)["steps"] == 800

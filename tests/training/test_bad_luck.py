"""Signals, full disks and little memory."""

import errno
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import Countdown, assert_same_run, countdown, crash, tiny_run

import qbeta_torch
from qbeta_torch import InputError

OFTEN = {"env": Countdown, "evaluation.every": 160, "evaluation.episodes": 2}


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM])
def test_a_signal_in_the_evaluation_that_meets_the_aim_changes_nothing(number):
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
    with pytest.raises(SystemExit) as caught:
        tiny_run(
            **OFTEN, stop_at=0, run_dir="run", callback=lambda *_: os.kill(os.getpid(), number)
        )
    signal.signal(signal.SIGHUP, before)
    assert caught.value.code == 128 + number
    assert tiny_run(**OFTEN, stop_at=0, run_dir="run", resume=True).summary["steps"] == 160


def test_an_evaluation_that_an_error_broke_off_is_made_on_resuming():
    with pytest.raises(ZeroDivisionError):
        tiny_run(**OFTEN, stop_at=0, run_dir="run", callback=lambda *_: 1 / 0)
    tiny_run(**OFTEN, stop_at=0, run_dir="run", resume=True)
    assert_same_run("run", tiny_run(**OFTEN, stop_at=0).directory)


def test_an_agent_from_mid_run_acts_deterministically_when_asked():
    run = tiny_run(
        **OFTEN | {"env": countdown(pay=lambda self, _: self.np_random.random())}, stop_at=0
    )
    batch = np.full((200, 1), 4.0)
    assert set(run.agent.predict(batch)[0]) == {run.agent.q_values([4.0]).argmax()}


def test_a_run_that_has_not_learned_yet_is_saved_after_a_bad_step():
    def info(self):
        self.calls = getattr(self, "calls", 0) + 1
        return {"action_mask": [True] * (3 + (self.calls == 52))}

    with pytest.raises(InputError, match="has 4 flags"):
        tiny_run(env=countdown(pay=lambda *_: 0, info=info), run_dir="run")
    assert torch.load("run/checkpoints/last.pt")["steps"] == 320


@pytest.mark.parametrize("whole_at", [[400], []])
def test_a_disk_too_full_for_the_buffer_loses_nothing_else(whole_at, monkeypatch):
    save = torch.save

    def save_if_it_fits(content, file):
        state = content.get("state", {"collector": {}})["collector"]
        if "buffer" in state and state["tally"]["totals"]["steps"] not in whole_at:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(content, file)

    monkeypatch.setattr(torch, "save", save_if_it_fits)
    crash(monkeypatch, 1300, env=Countdown, checkpoint_every=400)
    assert torch.load("run/checkpoints/last.pt")["steps"] == 1200
    run = tiny_run(env=Countdown, run_dir="run", resume=True)
    assert (run.summary["steps"], Path("run/summary.json").exists()) == (1600, True)
    assert (
        qbeta_torch.load("run", env=Countdown).q_values([4.0]) == run.agent.q_values([4.0])
    ).all()
    kept = {path.name for path in Path("run/checkpoints").glob("replay*")}
    assert kept == {"replay-1600-brief.pt", *(f"replay-{step}.pt" for step in whole_at)}


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_buffer_must_fit_a_containers_memory(line, file, monkeypatch):
    Path(file).parent.mkdir(parents=True)
    Path(file).write_text("10000\n")
    Path("groups").write_text(line)
    monkeypatch.setattr("qbeta_torch.replay.sizing.OWN_GROUPS", Path("groups"))
    monkeypatch.setattr("qbeta_torch.replay.sizing.GROUPS", Path())
    with pytest.raises(InputError, match="memory that this process may use"):
        tiny_run(env=Countdown)

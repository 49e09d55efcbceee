"""A run that fails loses nothing, and best.pt never gets worse."""

import ast
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, Countdown, countdown, edit_checkpoint, tiny_run

import qbeta_torch
from qbeta_torch import InputError, Option
from qbeta_torch.config import schema

QUICK = {"gamma": 0.5, "learner.replay_ratio": 4, "learner.learning_rate": 0.01}
OFTEN = QUICK | {
    "evaluation.every": 160,
    "evaluation.episodes": 2,
    "run_dir": "run",
    "resume": True,
}


def best_score():
    best = Path("run/checkpoints/best.pt")
    return (
        qbeta_torch.evaluate(best, env=Countdown, episodes=1)["return_mean"] if best.exists() else 0
    )


def test_failures_at_random_steps_never_lose_the_run_or_its_best_agent():
    rng, left, scores, saved = np.random.default_rng(0), [0], [], []

    def step(self, action):
        left[0] -= 1
        if left[0] == 0:
            raise ConnectionResetError("the simulator went away")
        return Countdown.step(self, action)

    while not Path("run/summary.json").exists():
        left[0] = rng.integers(100, 700)
        with suppress(ConnectionResetError):
            tiny_run(env=countdown(step=step), temperature=0, **OFTEN)
        scores.append(best_score())
        saved.append(torch.load("run/checkpoints/last.pt")["steps"])
    assert len(saved) > 3
    assert (scores, saved) == (sorted(scores), sorted(saved))
    assert (scores[-1], saved[-1]) == (28, 1600)


class Brittle(Option):
    calls = 0

    def act(self, observation, rng):
        Brittle.calls += 1
        return 1 // (Brittle.calls != 500)


def brittle_trace(beta, mu, ratio):
    brittle_trace.calls = getattr(brittle_trace, "calls", 0) + 1
    return 0 // (brittle_trace.calls != 20), 0


@pytest.mark.parametrize(
    "settings",
    [{"options": [Brittle()]}, {"trace": brittle_trace}, {"callback": lambda *_: 1 / 0}],
    ids=["option", "trace", "callback"],
)
def test_an_error_in_a_users_code_saves_and_says_how_to_resume(settings):
    with pytest.raises(ZeroDivisionError) as caught:
        tiny_run(domain="chain", **settings, **OFTEN)
    assert "run_dir=run resume=true" in caught.value.__notes__[0]
    assert "ZeroDivisionError" in Path("run/train.log").read_text()
    assert 0 < torch.load("run/checkpoints/last.pt")["steps"] < 1600
    assert (
        tiny_run(domain="chain", **settings | {"callback": None}, **OFTEN).summary["steps"] == 1600
    )


@pytest.mark.parametrize("with_its_score", [True, False])
def test_a_restart_says_so_and_keeps_a_better_best_agent(with_its_score, caplog):
    tiny_run(env=Countdown, **OFTEN)
    best = Path("run/checkpoints/best.pt")
    if not with_its_score:  # as earlier releases wrote it
        edit_checkpoint(best, score=None)
    before = best.read_bytes()
    for name in ("summary.json", "checkpoints/last.pt"):
        Path("run", name).unlink()
    Path("run/checkpoints/.last.pt.partial").touch()
    unlearned = {"learner.warmup": 10**6}
    Path("run/config.yaml").write_text(
        Path("run/config.yaml").read_text().replace("warmup: 64", "warmup: 1000000")
    )
    tiny_run(env=Countdown, **OFTEN | unlearned, callback=lambda *_: False)
    assert "starts at step 0" in caplog.text
    assert best.read_bytes() == before
    assert not list(Path("run").rglob("*.partial"))


def test_a_slow_run_is_saved_by_the_clock(monkeypatch):
    def saved(*_):
        seen.append(Path("run/checkpoints/last.pt").exists())

    for seconds, expected in ((600, False), (0, True)):
        monkeypatch.setattr("qbeta_torch.training.keeper.MAX_UNSAVED_SECONDS", seconds)
        monkeypatch.chdir(Path(str(seconds)).mkdir() or str(seconds))
        seen = []
        tiny_run(domain="chain", steps=168, callback=saved, **OFTEN)
        assert seen[0] == expected


def test_one_environment_at_a_time_trains_and_is_scored_rightly():
    class Device(Countdown):
        taken = False

        def __init__(self):
            assert not Device.taken
            Device.taken = True

        def close(self):
            Device.taken = False

    settings = QUICK | {"env": Device, "num_envs": 1, "steps": 801}
    often, seldom = (tiny_run(**settings, **{"evaluation.every": n}) for n in (99, 10**6))
    assert often.summary["evaluation"]["return_mean"] == 28
    assert (often.agent.q_values([4.0]) == seldom.agent.q_values([4.0])).all()
    assert qbeta_torch.evaluate(often.directory, env=Device, episodes=3)["return_mean"] == 28


def test_stop_at_finishes_a_whole_run():
    run = tiny_run(env=Countdown, stop_at=28, **OFTEN)
    assert run.summary["stopped_early"]
    assert run.summary["steps"] < 1600
    assert tiny_run(env=Countdown, stop_at=28, **OFTEN).summary == run.summary
    assert tiny_run(env=Countdown, stop_at=29, **OFTEN).summary["steps"] == 1600


def test_a_callback_sees_each_evaluation_and_can_finish_the_run():
    seen = []

    def callback(agent, figures):
        seen.append((figures["steps"], agent.predict([4.0])[0].shape, figures["episodes"]))
        return len(seen) < 2

    assert tiny_run(env=Countdown, callback=callback, **OFTEN).summary["steps"] == 320
    assert seen == [(160, (), 2), (320, (), 2), (320, (), 4)]


def test_init_starts_from_another_runs_weights():
    first = tiny_run(env=Countdown)
    second = tiny_run(env=Countdown, init=first.directory, steps=8, seed=1)
    assert (second.agent.q_values([4.0]) == first.agent.q_values([4.0])).all()
    with pytest.raises(InputError, match=r"add network.hidden=\[16\]"):
        tiny_run(env=Countdown, init=first.directory, **{"network.hidden": [8]})
    with pytest.raises(InputError, match="was trained with the observations"):
        tiny_run(domain="gym", init=first.directory, **{"domain.id": "CartPole-v1"})


def test_every_key_that_a_message_names_exists():
    commands = [each for name, each in vars(schema).items() if name.endswith(("Command", "Config"))]
    known = {key for command in commands for key, _ in schema.accepted_values(command)}
    known |= {"config", "experiment", "env", "trace", "callback", "render_mode", "key", "seed"}
    named = set()
    for path in (ROOT / "qbeta_torch").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for part in ast.walk(node) if is_a_message(node) else ():
                if isinstance(part, ast.Constant) and isinstance(part.value, str):
                    named |= set(re.findall(r"(?<![\w./'(])([a-z][a-z_.]+)=", part.value))
    assert len(named) > 30
    own = {key for key in named if not key.startswith(("domain.kwargs.", "hydra."))}
    # These are Python arguments, and a key of {run: …}.
    assert own - known <= {"state", "episode_start", "hydra", "only"}


def is_a_message(node):
    return isinstance(node, ast.Call) and re.search(r"Error$|log\.warning", ast.unparse(node.func))

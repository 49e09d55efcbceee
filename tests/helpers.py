import os
import signal
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import qbeta_torch
from qbeta_torch.config.settings import merged, nested
from qbeta_torch.loop import Loop

ROOT = Path(__file__).resolve().parents[1]
QUIET = {"progress": False, "device": "cpu"}
TINY = QUIET | {
    "steps": 1600,
    "num_envs": 8,
    "network.hidden": [16],
    "learner.batch_size": 32,
    "learner.replay_ratio": 1,
    "learner.warmup": 64,
    "buffer.capacity": 800,
    "evaluation.every": 10**9,
    "evaluation.final_episodes": 4,
}


def tiny_run(**settings):
    return qbeta_torch.train(**TINY | settings)


def full_run(**settings):
    return qbeta_torch.train(**QUIET | {"evaluation.every": 10**9} | settings)


def as_arguments(settings):
    return [f"{key}={value}".replace(" ", "") for key, value in settings.items()]


def shrink(monkeypatch, subject, keep=lambda arm: True):
    def small(arm):
        horizons = {clock: max(horizon // 20, 20) for clock, horizon in arm.horizons.items()}
        return replace(arm, horizons=horizons, seeds=2, candidates=arm.candidates[:2])

    arms = [small(arm) for arm in subject.arms(True) if keep(arm)]
    monkeypatch.setattr(subject, "arms", lambda quick: arms)
    return arms


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def curves(folder):
    logged = events(folder)
    tags = logged.Tags()["scalars"]
    return {tag: [(point.step, point.value) for point in logged.Scalars(tag)] for tag in tags}


def snapshot(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock"]
    return {path: path.read_bytes() for path in files}


def edit_checkpoint(path, **changes):
    torch.save(merged(torch.load(path), nested(changes.items())), path)


def assert_same_run(first, second):
    """Every tensor and number of the checkpoints and the replay, but for the clock."""
    for name in {
        path.name for run in (first, second) for path in Path(run).glob("checkpoints/*.pt")
    } | {"last.pt", "best.pt"}:
        one, other = (torch.load(Path(run, "checkpoints", name)) for run in (first, second))
        _assert_same(one, other, name)


def _assert_same(one, other, where):
    if isinstance(one, dict):
        assert one.keys() == other.keys(), where
        for key in one.keys() - {"seconds", "checkpoint_every", "processes"}:
            _assert_same(one[key], other[key], f"{where}/{key}")
    elif isinstance(one, list):
        for index, pair in enumerate(zip(one, other, strict=True)):
            _assert_same(*pair, f"{where}/{index}")
    elif isinstance(one, torch.Tensor):
        assert torch.equal(one, other), where
    else:
        assert one == other, where


class OneState(gym.Env):
    """Gives `reward` at every step, and `fault` from the step of its life that `after` names."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, terminates=False, reward=1.0, fault=None, after=0):
        self.terminates, self.reward, self.fault, self.after = terminates, reward, fault, after

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.after -= 1
        fault = self.fault if self.after <= 0 else None
        observation = np.full(1, np.nan if fault == "observation" else 0, np.float32)
        return observation, np.inf if fault == "reward" else self.reward, self.terminates, False, {}


class Signalling(OneState):
    """Sends its own process a signal at its 100th step. Only SIGKILL is ever sent again."""

    def __init__(self, name=None):
        super().__init__(terminates=True)
        self.name = name

    def step(self, action):
        if self.name and self.after == -100 and not Path("signalled").exists():
            if self.name != "SIGKILL":
                Path("signalled").touch()
            os.kill(os.getpid(), getattr(signal, self.name))
        return super().step(action)


class TwoViews(gym.Env):
    """The environment of a stored run. It pays for naming the lit row of a picture."""

    observation_space = gym.spaces.Dict(
        picture=gym.spaces.Box(0, 255, (3, 3, 1), np.uint8),
        flags=gym.spaces.Box(0, 1, (5, 5, 2), bool),
    )
    action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._look(), {}

    def step(self, action):
        reward = float(action == self.row)
        return self._look(), reward, self.np_random.random() < 0.2, False, {}

    def _look(self):
        self.row = self.np_random.integers(3)
        picture = np.zeros((3, 3, 1), np.uint8)
        picture[self.row] = 200
        return {"picture": picture, "flags": self.np_random.random((5, 5, 2)) < 0.5}


def crash(monkeypatch, at, **settings):
    advance = Loop.advance

    def advance_or_crash(loop):
        if loop.steps >= at:
            raise SystemExit
        return advance(loop)

    with monkeypatch.context() as patch:
        patch.setattr(Loop, "advance", advance_or_crash)
        with pytest.raises(SystemExit):
            tiny_run(run_dir="run", **settings)


class Countdown(gym.Env):
    """Four steps. Each pays 1, or 7 for action 2."""

    observation_space = gym.spaces.Box(0, 4, (1,))
    action_space = gym.spaces.Discrete(3)

    def look(self):
        return np.float32([self.left])

    def info(self):
        return {}

    def pay(self, action):
        return 7.0 if action == 2 else 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = 4
        return self.look(), self.info()

    def step(self, action):
        self.left -= 1
        return self.look(), self.pay(action), not self.left, False, self.info()


def countdown(**changes):
    return type("Changed", (Countdown,), changes)

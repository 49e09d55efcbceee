"""A controller that helps in training alone."""

import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import Countdown, assert_same_run, countdown, crash, curves, full_run, tiny_run

import qbeta_torch
from qbeta_torch import InputError
from qbeta_torch.cli import main

CODE = np.random.default_rng(0).integers(4, size=12)


class Lock(gym.Env):
    """Twelve right digits in a row pay 1, which chance would do once in 16 million episodes."""

    observation_space, action_space = spaces.Discrete(len(CODE) + 1), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {}

    def step(self, action):
        right = action == CODE[self.place]
        self.place += 1
        opened = right and self.place == len(CODE)
        return self.place, float(opened), opened or not right, False, {}


def forgetful(place, rng):
    """It opens the lock in a fifth of its episodes."""
    return CODE[place] if rng.random() < 0.833 else rng.integers(4)


class Counter:
    """It keeps time itself, so two episodes must not share one."""

    def __init__(self, first=0):
        self.calls = first

    def __call__(self, observation):
        assert (self.calls - (4 - observation[0])) % 4 == 0
        self.calls += 1
        return self.calls % 3


class Recurrent:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic
        assert episode_start[0] == (state is None)
        calls = (state or 0) + 1
        return calls % 3, calls


def test_the_agent_beats_a_guide_that_seldom_succeeds_and_loads_without_it():
    run = full_run(env=Lock, guide=forgetful, steps=6000, discover=None)
    assert run.summary["evaluation"]["return_mean"] == 1
    assert run.summary["guide"]["return_mean"] == pytest.approx(0.2, abs=0.12)
    assert run.summary["guide"].keys() == run.summary["evaluation"].keys()
    level = curves(run.directory)["eval/guide_return"][-1][1]
    assert level == pytest.approx(run.summary["guide"]["return_mean"])
    agent = qbeta_torch.load(run.directory, env=Lock)
    assert agent.predict(np.arange(len(CODE)))[0].tolist() == CODE.tolist()


def test_a_detour_leaves_the_optimal_values(tmp_path):
    (tmp_path / "yard.txt").write_text("######\n#S..G#\n#.##.#\n#....#\n######\n")

    def detour(cell):
        row, column = divmod(int(cell), 6)
        return 2 if column == 1 and row < 3 else 0 if column == 4 else 1

    domain = {"name": "rooms", "layout": str(tmp_path / "yard.txt"), "time_limit": 30}
    summary = full_run(domain=domain, guide=detour, gamma=0.9, steps=40_000, discover=None).summary
    assert (summary["guide"]["length_mean"], summary["evaluation"]["length_mean"]) == (7, 3)
    assert summary["exact"]["rms_error"] < 0.01


@pytest.mark.parametrize("guide", [Counter, Counter(), Counter().__call__, Recurrent()])
def test_each_form_of_guide_has_its_own_state_in_each_episode(guide):
    assert tiny_run(env=Countdown, guide=guide, steps=200).summary["guide"]["return_mean"] == 10


def test_a_run_is_a_guide_and_plays_the_same_episodes_alike():
    settings = {"domain": {"name": "gym", "id": "Pendulum-v1", "time_limit": 20}, "steps": 160}
    first = tiny_run(**settings)
    frozen = {"learner.warmup": 10**6, "init": str(first.directory)}
    summary = tiny_run(**settings | frozen, guide=str(first.directory)).summary
    assert summary["guide"]["return_std"] > 1
    for figure in ("return_mean", "return_std"):
        assert summary["guide"][figure] == pytest.approx(summary["evaluation"][figure], rel=1e-4)


def test_resuming_is_exact_with_a_guide_that_keeps_state(monkeypatch):
    settings = {"env": Countdown, "guide": Counter, "checkpoint_every": 200}
    whole = tiny_run(run_dir="whole", **settings)
    crash(monkeypatch, at=300, **settings)
    assert_same_run(whole.directory, tiny_run(run_dir="run", resume=True, **settings).directory)


def test_a_wrong_action_is_refused_before_training():
    with pytest.raises(InputError, match=r"guide.* gave 3, which is not in Discrete"):
        tiny_run(env=Countdown, guide=lambda _: 3, num_envs=1)
    masked = countdown(info=lambda _: {"action_mask": np.array([1, 1, 0])})
    with pytest.raises(InputError, match="which the mask forbids"):
        tiny_run(env=masked, guide=lambda _: 2)
    run = tiny_run(env=masked, guide=lambda _, action_mask: action_mask.argmax(), steps=64)
    assert run.summary["guide"]["return_mean"] == 4


def test_a_guide_sees_a_flag_for_each_value_of_each_axis():
    task = countdown(
        action_space=spaces.MultiDiscrete([2, 3]),
        pay=lambda _, action: float(action @ [3, 1]),
        action_masks=lambda _: [0, 1, 0, 0, 1],
    )

    def guide(_, action_mask):
        return [action_mask[:2].argmax(), action_mask[2:].argmax()]

    assert tiny_run(env=task, guide=guide, steps=64).summary["guide"]["return_mean"] == 20


def test_a_guide_is_scored_by_its_own_actions_where_the_agent_has_levels():
    task = countdown(action_space=spaces.Box(-1, 1, (1,)), pay=lambda _, action: action[0])
    run = tiny_run(env=task, guide=lambda _: [0.25], steps=64, **{"domain.action_levels": 3})
    assert run.summary["guide"]["return_mean"] == 1


def test_resuming_needs_the_same_run_as_a_guide(monkeypatch):
    settings = {"env": Countdown, "steps": 400}
    tiny_run(run_dir="guide", **settings)
    crash(monkeypatch, at=300, guide="guide", checkpoint_every=200, **settings)
    shutil.rmtree("guide")
    tiny_run(run_dir="guide", seed=1, **settings)
    with pytest.raises(InputError, match="guide names has changed"):
        tiny_run(run_dir="run", resume=True, guide="guide", **settings)


def test_a_guide_that_fails_later_saves_the_run(tmp_path):
    calls = iter(range(50))
    with pytest.raises(ZeroDivisionError) as caught:
        tiny_run(env=Countdown, guide=lambda _: 1 // (next(calls) < 49), run_dir=tmp_path / "run")
    assert "and saved" in caught.value.__notes__[0]


def test_the_last_lines_put_the_agent_beside_the_guide(capsys):
    words = "domain=gym domain.factory._target_=helpers.Countdown steps=64 progress=false"
    assert (
        main(["train", *words.split(), f"guide._target_={__name__}.Counter", "guide.first=8"]) == 0
    )
    assert "the guide          return 10 ± 0" in capsys.readouterr().out

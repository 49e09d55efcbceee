"""Tasks that need the episode so far, and tasks that give instructions."""

import string

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import Countdown, assert_same_run, countdown, crash, full_run, tiny_run

import qbeta_torch
from benchmarks.suite.envs import TMaze
from qbeta_torch import InputError
from qbeta_torch.agent.memory import History, Recall
from qbeta_torch.agent.states import States
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.domains.parts import Part
from qbeta_torch.domains.text import as_text

SMALL = {"network.hidden": [32], "learner.batch_size": 128, "learner.replay_ratio": 2}


def test_history_equals_a_literal_record_of_the_episode():
    rng, episode = np.random.default_rng(0), []
    history = History([Part("real", (1,))], Part("category", (1,), (2,)))
    memory = Recall([history], np.zeros(1, int))
    for _ in range(100):
        fresh, seen = not episode or rng.random() < 0.1, np.float32(rng.normal())
        episode = [] if fresh else episode
        episode.append(np.r_[seen, np.eye(2)[memory.last_action[0]] * (not fresh)])
        states = memory.arrive(
            States((np.array([[seen]]),), None, None), np.array([0]), np.array([fresh])
        )
        back = [*episode[::-1], *[episode[0]] * 4]
        lags = [back[k + 1] - back[k] * [1, 0, 0] for k in range(4)]
        averages = [
            sum(rate * (1 - rate) ** age * each for age, each in enumerate(episode[::-1]))
            for rate in (1 / 4, 1 / 16, 1 / 64)
        ]
        expected = np.concatenate([back[0][1:], *lags, *averages])
        np.testing.assert_allclose(states.parts[-1][0], expected, atol=1e-5)
        memory.last_action[0] = rng.integers(2)


def test_the_history_of_a_picture_is_smaller_than_the_picture():
    history = History([Part("planes", (3, 20, 20))], Part("category", (1,), (4,)))
    assert 4 * history.part.shape[0] < 3 * 20 * 20


@pytest.mark.parametrize(("history", "lowest", "highest"), [(True, 1, 1), (False, 0, 0.7)])
def test_a_t_maze_needs_history(history, lowest, highest):
    run = full_run(env=lambda: TMaze(6), history=history, steps=40_000, num_envs=32, **SMALL)
    assert lowest <= run.summary["evaluation"]["success_rate"] <= highest


class Orders(gym.Env):
    """Pays for taking the first of two things that are named."""

    things = ("key", "Kiste", "鍵")
    observation_space = spaces.Text(40, min_length=0, charset=string.ascii_letters + " ,鍵")
    action_space, max_steps = spaces.Discrete(3), 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.order = self.np_random.permutation(3)[:2]
        return "{}, then {}".format(*(self.things[each] for each in self.order)), {}

    def step(self, action):
        return "", float(action == self.order[0]), True, False, {}


def test_text_alone_is_read_in_its_order():
    run = full_run(env=Orders, steps=5000, **SMALL)
    assert run.summary["evaluation"]["return_mean"] == 1
    assert run.agent.predict(["key, then 鍵", "鍵, then key"])[0].tolist() == [0, 2]
    assert run.agent.predict("Kiste, then key")[0] == 1
    assert np.isfinite(run.agent.q_values(["", "never seen 🙂"])).all()
    for text in ("a " * 65, "a" * 513):
        with pytest.raises(InputError, match="up to 64 words and marks in 512 bytes"):
            run.agent.predict(text)


def test_text_and_history_resume_exactly(monkeypatch):
    env = countdown(
        observation_space=spaces.Dict(left=Countdown.observation_space, say=spaces.Text(9)),
        look=lambda self: {"left": np.float32([self.left]), "say": "x" * self.left},
    )
    settings = {"env": env, "history": True, "memory": True, "steps": 800, "checkpoint_every": 200}
    crash(monkeypatch, 500, **settings)
    tiny_run(run_dir="run", resume=True, **settings)
    assert_same_run("run", tiny_run(**settings).directory)


@pytest.mark.parametrize("task", ["MiniGrid-Fetch-8x8-N3-v0", "BabyAI-GoToLocal-v0"])
def test_both_engines_give_the_same_missions(task):
    pytest.importorskip("envpool")
    found = []
    for engine, count in (("gymnasium", 25), ("envpool", 3000)):
        grid = {"name": "minigrid", "id": task, "engine": engine}
        env = build_problem(fresh_config({"domain": grid}), {}).domain.batched(count)
        env.reset(np.ones(count, bool), np.random.default_rng(0))
        found.append({row.tobytes() for row in env.observations["mission"]})
    assert len(found[0]) > 10
    assert [as_text(np.frombuffer(each, np.uint8)) for each in found[0] - found[1]] == []


def test_a_mission_is_read_unless_it_never_changes_and_is_shown_in_videos(monkeypatch):
    pytest.importorskip("minigrid")
    drawn, brief = [], {"steps": 8, "domain": "minigrid", "domain.time_limit": 3}
    assert "mission" not in (tiny_run(**brief).directory / "train.log").read_text()
    run = tiny_run(**brief, **{"domain.id": "MiniGrid-Fetch-5x5-N2-v0"})
    assert "['mission'] is read as text" in (run.directory / "train.log").read_text()
    monkeypatch.setattr("PIL.ImageDraw.ImageDraw.text", lambda _, __, text, *a: drawn.append(text))
    qbeta_torch.evaluate(run.directory, episodes=1, video="v.gif")
    assert any(text.endswith(("key", "ball")) for text in drawn)

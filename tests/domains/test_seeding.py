"""However an environment draws its random numbers, it is scored fairly and resumes exactly."""

import multiprocessing
import random
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_same_run, crash, tiny_run

import qbeta_torch
from qbeta_torch.domains.gym_domain import GymDomain
from qbeta_torch.evaluation.episodes import score


class Lottery(gym.Env):
    """Shows a uniform number and pays another, for three steps. Action 1 draws one in vain."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)
    was_reset = False

    def reset(self, *, seed=None, options=None):
        self.take(seed)
        self.left, self.was_reset = 3, True
        return np.float32([self.draw()]), {}

    def take(self, seed):
        assert (seed is None) == self.was_reset
        super().reset(seed=seed)

    def draw(self):
        return self.np_random.random()

    def step(self, action):
        self.left -= 1
        _ = action and self.draw()
        return np.float32([self.draw()]), self.draw(), not self.left, False, {}


class Own(Lottery):
    def __init__(self):
        self.parts = {"weather": [random.Random(5)]}

    def draw(self):
        return self.parts["weather"][0].random()


class Global(Lottery):
    def draw(self):
        return np.random.random()  # noqa: NPY002


class Forgetful(Lottery):
    """Without a seed, it turns to entropy."""

    def take(self, seed):
        self.np_random = np.random.default_rng(seed)


class Opaque(Lottery):
    """Its generator cannot be found, as in a simulator that is not Python."""

    def take(self, seed):
        super().take(seed)
        if seed is not None:
            self.draw = iter(np.random.default_rng(seed).random(9999)).__next__


class Deaf(Lottery):
    def __init__(self):
        self.draw = iter(np.random.default_rng(0).random(9999)).__next__


KINDS = [Lottery, Own, Global, Forgetful, Opaque, Deaf]


@pytest.mark.parametrize("env", KINDS)
def test_it_is_scored_on_different_episodes_and_resumes_exactly(env, monkeypatch):
    settings = {"env": env, "steps": 400, "checkpoint_every": 200, "evaluation.every": 160}
    crash(monkeypatch, 300, **settings)
    qbeta_torch.train(env=env, run_dir="run", resume=True)
    assert_same_run("run", tiny_run(**settings).directory)
    once, again = (qbeta_torch.evaluate("run", env=env, episodes=200) for _ in range(2))
    assert once == again
    assert (once["return_mean"], once["return_std"]) == pytest.approx((1.5, 0.5), abs=0.1)


@pytest.mark.parametrize("env", [Lottery, Own, Global, Forgetful])
def test_two_players_get_the_same_episodes(env):
    def starts(action):
        def act(observations, masks, records):
            seen.update(observations[records["length"] == 0, 0].tolist())
            return np.full(len(records), action)

        seen = set()
        score(lambda *_: act, GymDomain(env), 1.0, 48, np.random.default_rng(0))
        return seen

    assert starts(0) == starts(1)
    assert len(starts(0)) == 48


def test_scenarios_in_turn_are_each_scored_once():
    class Calendar(Lottery):
        day = 0

        def take(self, seed):
            self.day += 1

        def step(self, action):
            return np.float32([0]), self.day, True, False, {}

    run = tiny_run(env=Calendar, steps=8, **{"evaluation.final_episodes": 41})
    assert run.summary["evaluation"]["return_mean"] == 21


def test_a_run_leaves_the_global_generators_as_they_were():
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    env = GymDomain(Global).batched(2)
    env.reset(np.ones(2, bool), np.random.default_rng(0))
    env.close()
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before  # noqa: NPY002


def test_processes_draw_different_global_numbers():
    env = GymDomain(Global, processes=True).batched(3)
    env.reset(np.ones(3, bool), np.random.default_rng(0))
    env.close()
    assert len(np.unique(env.observations)) == 3


def test_a_spawned_process_gets_an_id_that_no_module_registers(monkeypatch):
    spec = replace(gym.spec("CartPole-v1"), id="Cell-v0", max_episode_steps=3)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    monkeypatch.setattr(
        multiprocessing, "get_context", lambda _: multiprocessing.context.SpawnContext()
    )
    env = GymDomain(lambda: gym.make("Cell-v0"), processes=True).batched(1)
    env.reset(np.ones(1, bool), np.random.default_rng(0))
    cuts = [env.step(np.zeros(1, int)).truncated[0] for _ in range(3)]
    env.close()
    assert cuts == [False, False, True]

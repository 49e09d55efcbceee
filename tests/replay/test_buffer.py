"""The collector and buffer, on an environment whose observations say where they came from."""

from contextlib import ExitStack

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qbeta_torch.agent.states import States
from qbeta_torch.assembly.actor import build_actor
from qbeta_torch.assembly.loop import build_loop
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.config.code import split_objects
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Steps
from qbeta_torch.replay.sampler import Sampler
from qbeta_torch.schedules import LinearSchedule


class Counter(gym.Env):
    """Observes (episode, time, last action, terminated), and pays the time."""

    observation_space = gym.spaces.Box(0, np.inf, (4,))
    action_space = gym.spaces.Discrete(3)

    def __init__(self, ends):
        self.ends = ends

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.episode, self.time = self.np_random.integers(2**23), 0
        return np.float32([self.episode, 0, 0, 0]), {}

    def step(self, action):
        self.time += 1
        ended = self.np_random.random() < self.ends
        return np.float32([self.episode, self.time, action, ended]), self.time, ended, False, {}


def collect(steps, ends, time_limit, **settings):
    fixed = {"behaviour": "paper", "epsilon_opt": 0, "learner.window": 1, "network.hidden": [4]}
    given, objects = split_objects(
        fixed | settings | {"env": lambda: Counter(ends), "domain.time_limit": time_limit}
    )
    config = fresh_config(given)
    problem = build_problem(config, objects)
    agent = build_actor(config, problem, objects, "cpu")
    collector = build_loop(
        config, problem, objects, agent, problem.domain.batched(config.num_envs), ExitStack()
    ).collector
    for _ in range(steps):
        collector.step(0.0)
    return collector.buffer


def sample(buffer, count, length):
    return Sampler(buffer, count, length, np.random.default_rng(0)).sample()


@settings(max_examples=50)
@given(
    steps=st.integers(1, 60),
    envs=st.integers(1, 3),
    ring=st.integers(1, 25),
    length=st.integers(1, 30),
    ends=st.sampled_from([0, 0.2, 1]),
    time_limit=st.sampled_from([1, 3, 1000]),
    zeta=st.sampled_from([0, 0.3, 1]),
    max_segment=st.sampled_from([None, 1, 4]),
)
def test_no_trace_crosses_a_boundary(steps, envs, ring, length, ends, time_limit, **behaviour):
    capacity = {"buffer.capacity": ring * envs}
    buffer = collect(steps, ends, time_limit, num_envs=envs, **capacity, **behaviour)
    windows = sample(buffer, 64, length)
    episode, time, last_action, terminal = np.moveaxis(windows.states.parts[0], -1, 0)
    valid, step = windows.valid, windows.steps
    assert not terminal.any()
    assert (step.reward == time[:-1] + 1)[valid].all()

    bootstraps = valid & ~step.terminated
    assert (episode[1:] == episode[:-1])[bootstraps].all()
    assert (time[1:] == time[:-1] + 1)[bootstraps].all()
    assert (last_action[1:] == step.option)[bootstraps].all()
    assert not (ends == 0 and step.terminated[valid].any())  # a time limit is no termination

    chained = ~windows.trace_ends[:-1]
    assert (bootstraps[:-1] & valid[1:])[chained].all()
    same_segment = chained & ~step.segment_end[:-1]
    assert (step.option[1:] == step.option[:-1])[same_segment].all()
    assert step.segment_end[valid & (step.terminated | (time[:-1] + 1 == time_limit))].all()


def test_every_kept_step_is_trained_equally_often():
    """The newest, the oldest, and those deep inside one endless segment."""
    buffer = collect(53, 0, 1000, num_envs=1, zeta=0, **{"buffer.capacity": 20})
    windows = sample(buffer, 20_000, 6)
    times, counts = np.unique(windows.steps.reward[windows.valid], return_counts=True)
    assert times.tolist() == list(range(34, 54))
    assert counts.max() / counts.min() < 1.1


@pytest.mark.parametrize("steps", [2, 60, 530])
def test_recent_windows_are_drawn_by_their_age(steps):
    buffer = collect(steps, 0, 1000, num_envs=2, **{"buffer.capacity": 400})
    sampler = Sampler(
        buffer, 50_000, 4, np.random.default_rng(0), recency=LinearSchedule(0.9, 0.5, 0)
    )
    windows, kept = sampler.sample(), min(steps, 200)
    assert set(windows.steps.reward[windows.valid]) == set(range(steps - kept + 1, steps + 1))
    whole = windows.valid.all(0)
    ages = steps - windows.steps.reward[-1, whole]
    for age in range(1, kept - 4, 7):  # the weight is age^−½, and so its sum is a root
        assert (ages < age).sum() / len(whole) == pytest.approx((age / (kept + 1)) ** 0.5, abs=0.01)


def test_terminal_steps_are_trained():
    windows = sample(collect(30, 1, 1000, num_envs=2), 50, 4)
    assert windows.valid.mean() > 0.9
    assert windows.steps.terminated[windows.valid].all()


@given(st.lists(st.sampled_from([0, 1, 0.25, 2, 1e-20]), min_size=1, max_size=6))
def test_narrow_storage_loses_nothing(values):
    """Whenever the first value other than 0 or 1 comes, and through a checkpoint."""
    values = np.float32(values)

    def states(value):
        return States((), np.ones((1, 2), bool), np.float32([[value, 1]]))

    def steps(time, value):
        ratio = np.float32([[0, value]])
        no = np.array([False])
        return Steps(np.array([time]), np.float32([0]), no, no, no, ratio)

    written, restored = (TrajectoryBuffer(11, states(0), steps(0, 0)) for _ in range(2))
    for time, value in enumerate(values):
        written.add_steps(steps(time, value))
        written.add_states(states(value))
    restored.load_state_dict(written.state_dict())
    narrow = set(values) <= {0, 1}
    assert written.state_dict()["ratio"].itemsize == (1 if narrow else 4)
    for buffer in (written, restored):
        windows = sample(buffer, 100, 1)
        expected = values[windows.steps.option[windows.valid]]
        for found in (windows.steps.ratio[..., 1], windows.states.end_probability[1:, :, 0]):
            assert found.dtype == np.float32
            assert np.array_equal(found[windows.valid], expected)

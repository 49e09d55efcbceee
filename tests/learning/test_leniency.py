"""Falls cost little early in a run, and their true penalty by its end."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import full_run

from qbeta_torch.learning.leniency import FIRST_COST, with_lenient_ends
from qbeta_torch.replay.records import Steps, Windows

ENDS = [-2000.0, -7.0, 0.0, 3000.0]


def rewards(going_on, grown, others=(1, -1, -500, 1, -1)):
    """Those of `ENDS` and of the other steps, whose deviation is 1: the third is not valid."""
    reward = np.array([*ENDS, *others], np.float32)[:, None]
    rows = np.arange(len(reward))[:, None]
    steps = Steps(**dict.fromkeys(Steps._fields) | {"reward": reward, "terminated": rows < 4})
    windows = Windows(None, steps, rows != 6, None)
    found = with_lenient_ends(windows, going_on, grown).steps.reward[:, 0]
    assert found[4:].tolist() == list(others)
    return found[:4].tolist()


@pytest.mark.parametrize(
    ("going_on", "grown", "fall"),
    [
        (50, 0, -FIRST_COST),
        (50, 0.5, -((2000 * FIRST_COST) ** 0.5)),
        (50, 1, -2000),
        (-300, 0, -300 - FIRST_COST),  # still worse than going on
        (-5000, 0, -2000),  # no fall, but a way out
    ],
)
def test_only_a_large_penalty_at_an_end_is_eased(going_on, grown, fall):
    assert rewards(going_on, grown) == pytest.approx([fall, *ENDS[1:]])


def test_a_penalty_with_nothing_to_compare_it_to_stays():
    assert rewards(0, 0, others=[-1] * 5) == ENDS


class Ledge(gym.Env):
    """Every step costs about 1, a little less toward the edge, and a step over it costs 100."""

    observation_space = action_space = spaces.Box(-1, 1, (1,))
    max_steps = 20

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.time += 1
        falls = bool(action[0] > 0.7)
        reward = -100.0 if falls else action[0] / 50 - 1
        return np.zeros(1, np.float32), reward, falls, self.time == self.max_steps, {}


def test_the_agent_ends_with_the_true_penalty_and_keeps_off_the_edge():
    run = full_run(env=Ledge, gamma=0.8, steps=3000, **{"network.hidden": [32, 32]})
    assert run.summary["evaluation"]["length_mean"] == Ledge.max_steps
    assert run.agent.q_values(np.zeros((1, 1)), actions=[[1.0]]) == pytest.approx([-100], rel=0.02)

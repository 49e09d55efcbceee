"""Goals that were reached, in the place of those that were wanted."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import assert_same_run, crash, full_run, tiny_run

from qbeta_torch import InputError

SIDE, GAMMA = 3, 0.8
CELLS = np.array(list(np.ndindex(SIDE, SIDE)))
MOVES = np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])
PIT, FALL = (1, 1), -2.0


class Yard(gym.Env):
    """It only ever asks for the far corner, so what is known of other goals is hindsight."""

    observation_space = spaces.Dict(
        {key: spaces.Box(0, SIDE, (2,)) for key in ("achieved_goal", "desired_goal")}
    )
    action_space = spaces.Discrete(4)
    ends = has_pit = False

    def compute_reward(self, achieved, desired, info):
        return (achieved == desired).all(-1).astype(float)

    def look(self):
        return {"achieved_goal": np.float32(self.cell), "desired_goal": np.float32(CELLS[-1])}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.time = self.np_random.permutation(CELLS)[0], 0
        return self.look(), {}

    def step(self, action):
        self.cell, self.time = (self.cell + MOVES[action]).clip(0, SIDE - 1), self.time + 1
        reward, fell = self.compute_reward(self.cell, CELLS[-1], {}), self.falls(self.cell)
        return (
            self.look(),
            reward + FALL * fell,
            fell or (self.ends and reward),
            self.time == 12,
            {},
        )

    def falls(self, cell):
        return self.has_pit and tuple(cell) == PIT


def yard(**changes):
    return type("Changed", (Yard,), changes)


def value_iteration(task, goal):
    after = (CELLS[:, None] + MOVES).clip(0, SIDE - 1)
    reached, fell = (after == goal).all(-1), np.apply_along_axis(task.falls, -1, after)
    q = np.zeros(reached.shape)
    for _ in range(200):
        later = q.max(1)[after @ [SIDE, 1]] * ~(fell | (reached & task.ends))
        q = reached + FALL * fell + GAMMA * later
    return q


@pytest.mark.parametrize("changes", [{}, {"ends": True, "has_pit": True}])
def test_the_values_of_every_goal_are_exact(changes):
    cells = spaces.Dict({key: spaces.MultiDiscrete([SIDE] * 2) for key in Yard.observation_space})
    task = yard(observation_space=cells, **changes)
    settings = {"epsilon": 1, "discover": None, "num_envs": 64, "learner.replay_ratio": 16}
    run = full_run(env=task, gamma=GAMMA, steps=28_000, **settings)
    errors, sizes = [], []
    for goal in CELLS:
        seen = {"achieved_goal": CELLS, "desired_goal": np.tile(goal, (len(CELLS), 1))}
        sizes.append(exact := value_iteration(task(), goal))
        errors.append(run.agent.q_values(seen) - exact)
    assert np.sqrt(np.mean(np.square(errors)) / np.mean(np.square(sizes))) < 0.05


def hindsight_state(run):
    (replay,) = run.directory.glob("checkpoints/replay*")
    return torch.load(replay)["state"]["collector"]["hindsight"]


def test_a_reward_that_a_wrapper_changed_is_never_relabelled(caplog):
    assert hindsight_state(tiny_run(env=Yard, steps=400))["agrees"]
    run = tiny_run(env=lambda: gym.wrappers.TransformReward(Yard(), lambda r: 2 * r), steps=400)
    assert not hindsight_state(run)["agrees"]
    assert "paid 2 where compute_reward gives 1" in caplog.text


def test_a_bonus_near_the_goal_is_never_paid_for_another_goal():
    def step(self, action):
        seen, reward, _, cut, info = Yard.step(self, action)
        return seen, reward + 10 * (reward > -1.5), reward > -1.5, cut, info

    def distance(_, achieved, desired, info):
        return -np.abs(achieved - desired).sum(-1)

    def reset(self, **_):  # so that no step is right at the goal
        self.cell, self.time = CELLS[0], 0
        return self.look(), {}

    task = yard(compute_reward=distance, step=step, reset=reset)
    assert not hindsight_state(tiny_run(env=task, steps=400))["agrees"]


def test_a_reward_that_takes_no_batches_gives_the_same_run():
    one_at_a_time = yard(compute_reward=lambda _, a, b, info: float(np.array_equal(a, b)))
    seen = Yard().reset(seed=0)[0]
    first, second = (tiny_run(env=e, steps=400).agent.q_values(seen) for e in (Yard, one_at_a_time))
    assert first.tolist() == second.tolist()


def test_a_task_without_the_convention_is_refused_only_when_asked():
    class Private(gym.Wrapper):
        def compute_reward(self, achieved, desired, info):
            return info["bonus"]

    run = tiny_run(env=lambda: Private(Yard()), steps=16)
    assert "hindsight: false" in (run.directory / "config.yaml").read_text()
    with pytest.raises(InputError, match="compute_reward needs more than the goals"):
        tiny_run(env=lambda: Private(Yard()), hindsight=True)


def test_resuming_is_exact_with_a_history_and_a_guide(monkeypatch):
    settings = {"env": yard(ends=True), "history": True, "guide": lambda _: 1, "steps": 800}
    whole = tiny_run(run_dir="whole", checkpoint_every=200, **settings)
    crash(monkeypatch, at=300, checkpoint_every=200, **settings)
    assert_same_run(whole.directory, tiny_run(run_dir="run", resume=True, **settings).directory)

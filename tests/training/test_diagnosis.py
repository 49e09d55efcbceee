"""A run says when it went wrong, and only then."""

import gymnasium as gym
import pytest
from helpers import Countdown, OneState, countdown, tiny_run

STEADY = {"steps": 4000, "num_envs": 32, "learner.learning_rate": 0.02}
AT_THE_GOAL_NOW_AND_THEN = countdown(pay=lambda self, action: (self.left + action == 2) - 1.0)


def generous(env):
    return gym.wrappers.TransformReward(env, lambda reward: reward + 100)


def stingy_in_evaluation():
    """Training makes its copies first, so the later ones are evaluation's."""
    made = []
    return countdown(
        __init__=lambda self: made.append(self),
        pay=lambda self, action: 1.0 + 9 * (made.index(self) < 10),
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"env": Countdown}, []),
        ({"env": OneState, "gamma": 0.5, "domain.time_limit": 2}, []),
        (
            {
                "env": Countdown,
                "domain.training_wrappers": [{"_target_": "test_diagnosis.generous"}],
            },
            [],
        ),
        ({"env": AT_THE_GOAL_NOW_AND_THEN, "gamma": 0.5, "domain.time_limit": 3}, []),
        ({"env": countdown(pay=lambda *_: 0)}, ["No reward was ever seen"]),
        ({"env": lambda: OneState(reward=-1), "domain.time_limit": 5}, ["No reward was ever seen"]),
        ({"env": OneState, "gamma": 1, "domain.time_limit": 5}, ["gamma=1"]),
        ({"env": stingy_in_evaluation()}, ["far above the returns", "far worse than training"]),
    ],
)
def test_warnings(settings, words):
    run = tiny_run(**STEADY | settings)
    warnings, log = run.summary["warnings"], (run.directory / "train.log").read_text()
    assert len(warnings) == len(words), warnings
    for warning, word in zip(warnings, words, strict=True):
        assert word in warning
        assert warning in log

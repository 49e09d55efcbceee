"""Small planes that show a player among a few objects are read by their marks."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import countdown, tiny_run

from qbeta_torch.agent.marks import FEATURES, REACH, Marks
from qbeta_torch.domains.parts import Part, has_few_marks

SPACE = gym.spaces.Box(0, 1, (10, 10, 3), bool)


def scene(*marks):
    planes = np.zeros(SPACE.shape, bool)
    for y, x, plane in marks:
        planes[y, x, plane] = True
    return planes


def test_a_pair_counts_by_its_offset_wherever_it_lies():
    encode = Marks(Part("planes", (3, 10, 10), marks=True))

    def of_the_pair(*marks):
        scenes = [scene(*marks), *map(scene, marks)]
        both, one, other = encode(torch.tensor(np.array(scenes)).permute(0, 3, 1, 2)).detach()
        return both - one - other

    beside, nothing = of_the_pair((0, 0, 0), (0, 1, 2)), torch.zeros(FEATURES)
    torch.testing.assert_close(of_the_pair((9, 8, 0), (9, 9, 2)), beside)
    for other in [(5, 4, 2), (6, 5, 2), (5, 6, 1), (5 + REACH, 5 - REACH, 2)]:
        found = of_the_pair((5, 5, 0), other)
        assert min((found - beside).norm(), found.norm()) > 0.1
    torch.testing.assert_close(of_the_pair((5, 5, 0), (5, 6 + REACH, 2)), nothing)
    torch.testing.assert_close(of_the_pair((4, 9, 0), (5, 0, 2)), nothing)  # no edge wraps


@pytest.mark.parametrize(
    ("samples", "expected"),
    [
        ([scene((1, 1, 0)), scene((2, 1, 0), (4, 4, 1), (4, 5, 1))], True),
        ([scene((1, 1, 0)).transpose(2, 0, 1)], True),
        ([scene(), scene((1, 1, 0)), scene((1, 1, 0), (2, 2, 1))], False),  # a board of stones
        ([scene((1, 1, 0)) | [False, True, False]], False),
        ([scene((1, 1, 0))[..., :1]], False),
        ([np.pad(scene((1, 1, 0)), [(0, 20), (0, 20), (0, 0)])], False),
        ([scene((1, 1, 0)).astype(float)], False),
    ],
)
def test_which_planes_have_few_marks(samples, expected):
    assert has_few_marks(samples) == expected


def game(*others):
    return countdown(observation_space=SPACE, look=lambda self: scene((self.left, 0, 0), *others))


def reads_marks(run):
    return "10 x 10: embeddings of the marks" in (run.directory / "train.log").read_text()


@pytest.mark.parametrize("players", [1, 2])
def test_weights_keep_their_encoder_on_a_level_that_looks_otherwise(players):
    levels = [game(), game((9, 9, 0))][:: 1 if players == 1 else -1]
    first = tiny_run(env=levels[0], steps=80, options=[{"learned": 2}])
    assert reads_marks(first) == (players == 1)
    options, folder = [{"learned": 2}], str(first.directory)
    second = tiny_run(env=levels[1], steps=80, options=options, init=folder)
    assert reads_marks(second) == (players == 1)
    assert reads_marks(tiny_run(env=levels[1], steps=80, options=[{"run": folder}])) == (
        players == 2
    )


def test_convolutions_can_be_asked_for():
    assert not reads_marks(tiny_run(env=game(), steps=8, **{"domain.observe_as": "planes"}))

"""Small planes that show a player among a few objects are read by their marks."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import countdown, tiny_run

from qbeta_torch.agent.marks import FEATURES, REACH, Marks
from qbeta_torch.domains.parts import Hint, Leaf, Part, Reading, has_few_marks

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


@pytest.mark.parametrize("reading", [Reading("planes"), Reading("auto", convolves_all=True)])
def test_older_runs_and_those_who_ask_get_convolutions(reading):
    assert Leaf(SPACE, "", Reading("auto"), Hint(marks=True)).part.marks
    assert not Leaf(SPACE, "", reading, Hint(marks=True)).part.marks


def test_a_run_says_that_it_reads_marks():
    env = countdown(observation_space=SPACE, look=lambda self: scene((self.left, 0, 0), (2, 2, 1)))
    run = tiny_run(env=env, steps=160)
    assert (
        "3 planes of 10 x 10: embeddings of the marks" in (run.directory / "train.log").read_text()
    )

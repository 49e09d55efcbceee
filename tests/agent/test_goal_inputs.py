"""What a network sees beside a goal."""

import numpy as np
import pytest
import torch

from qbeta_torch.agent.goal_inputs import GoalInputs
from qbeta_torch.domains.parts import Part

PARTS = [Part("real", (2,)), Part("real", (2,)), Part("category", (1,), (3,)), Part("real", (3,))]


@pytest.mark.parametrize("kind", [np.float32, torch.tensor])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_they_are_roots_so_units_only_scale_them(kind, unit):
    inputs = GoalInputs(PARTS, (0, 1))
    rows = [[[1, 1], [7, 7]], [[16, -19], [7, 7]], [[2], [2]], [[4, -9, 0], [0, 0, 0]]]
    found = inputs([kind((unit * np.array(part)).tolist()) for part in rows])
    assert found.shape[1:] == inputs.part.shape
    expected = [[3, -4, 5, 2, -3, 0], [0] * 6]
    np.testing.assert_allclose(np.asarray(found) / unit**0.5, expected, atol=1e-4)

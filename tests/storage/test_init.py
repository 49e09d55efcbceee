"""Starting a new run from another's weights."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import countdown, tiny_run

from qbeta_torch import InputError


def statistics_after(task, **settings):
    folder = tiny_run(env=task, steps=400, **settings).directory
    weights = torch.load(folder / "checkpoints/last.pt")["network"]
    by_name = {name.rpartition(".")[2]: value for name, value in weights.items()}
    return folder, by_name["count"].item(), by_name["mean"].item()


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (100, 1), (0, 1000), (2, 1e-3)])
def test_observation_statistics_carry_over_only_where_they_fit(shift, scale):
    def task(shift, scale):
        look = lambda self: np.float32([shift + scale * self.left])  # noqa: E731
        return countdown(look=look, observation_space=spaces.Box(-1e4, 1e4, (1,)))

    first, count, mean = statistics_after(task(0, 1))
    _, new_count, new_mean = statistics_after(task(shift, scale), init=first)
    assert new_count == (2 * count if (shift, scale) == (0, 1) else count)
    assert (new_mean - shift) / scale == pytest.approx(mean, abs=0.2)


@pytest.mark.parametrize("sizes", [[2, 3], [100, 50]], ids=["joint", "factored"])
def test_actions_must_have_the_same_axes(sizes):
    one, other = (
        countdown(action_space=spaces.MultiDiscrete(each), pay=lambda self, action: 1.0)
        for each in (sizes, sizes[::-1])
    )
    first = tiny_run(env=one, steps=8, agent="general").directory
    with pytest.raises(
        InputError, match=r"actions .*\[{0}, {1}\].*, not .*\[{1}, {0}\]".format(*sizes)
    ):
        tiny_run(env=other, steps=8, init=first)

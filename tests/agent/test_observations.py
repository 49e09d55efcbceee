"""How observations are read, encoded and stored."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import TwoViews, countdown, tiny_run
from hypothesis import given
from hypothesis import strategies as st

import qbeta_torch
from qbeta_torch import InputError
from qbeta_torch.agent.encoders import Standardiser, sparse_tables
from qbeta_torch.agent.states import States
from qbeta_torch.domains.parts import Hint, Leaf, Part, Reading
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Steps


def box(shape, dtype=np.uint8, low=0, high=1):
    return spaces.Box(low, high, shape, dtype)


def blank(space):
    return countdown(observation_space=space, look=lambda self: np.zeros(space.shape, space.dtype))


@pytest.mark.parametrize(
    ("space", "axis", "kind", "shape"),
    [
        (box((10, 10, 4), bool), None, "planes", (4, 10, 10)),
        (box((7, 7, 20)), None, "planes", (20, 7, 7)),
        (box((12, 8, 8)), None, "planes", (12, 8, 8)),
        (box((12, 8, 8)), "last", "planes", (8, 12, 8)),
        (box((21, 16, 3), high=255), None, "planes", (3, 21, 16)),
        (box((4, 16, 16, 3), high=255), None, "planes", (12, 16, 16)),
        (box((2, 9, 5), np.float32), None, "planes", (2, 9, 5)),
        (box((4, 8), np.float32), None, "real", (32,)),
        (box((30, 12), np.float32), None, "real", (360,)),
        (box((5, 20, 6), np.float32, -np.inf, np.inf), None, "real", (600,)),
        (box((32, 32), np.float32), None, "planes", (1, 32, 32)),
        (box((5, 5, 2), int, -1, 6), None, "codes", (50,)),
        (spaces.MultiDiscrete(np.full((3, 3), 3)), None, "codes", (9,)),
    ],
)
def test_what_auto_reads(space, axis, kind, shape):
    leaf = Leaf(space, "", Reading("auto", axis, tables=True), Hint())
    assert (leaf.part.kind, leaf.part.shape) == (kind, shape)
    space.seed(0)
    sample = space.sample()
    stored = leaf.stored(sample[None])[0]
    assert stored.itemsize == (4 if space.dtype == np.float32 else 1)
    if kind == "planes" and shape[1:] == space.shape[-3:-1]:  # channels were last
        assert (stored[-1] == sample.reshape(-1, *space.shape[-3:])[-1, ..., -1]).all()
    else:
        assert (stored.ravel() == (sample + (shape == (50,))).ravel()).all()


def test_an_own_network_gets_its_old_shapes_with_a_notice(caplog):
    shapes = []

    def body(shape):
        shapes.append(shape)
        return torch.nn.Flatten()

    settings = {"env": blank(box((10, 10, 4), bool)), "network": body, "steps": 8}
    tiny_run(**settings, **{"domain.observe_as": "auto"})
    assert "Your network gets" not in caplog.text
    tiny_run(**settings)
    assert shapes == [(4, 10, 10), (400,)]
    assert "it would be read as 4 planes of 10 x 10" in caplog.text


def test_a_run_says_how_it_reads_and_allocates_only_what_it_can_fill(capsys):
    env = blank(box((210, 160, 3), high=255))
    tiny_run(env=env, steps=16, progress=True, **{"buffer.capacity": 10**7})
    assert "read as 3 planes of 210 x 160: standardised, then 4 conv" in capsys.readouterr().err


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.integers(2, 9), st.integers(2, 4))
def test_stacks_come_back_exactly_though_each_frame_is_stored_once(restarts, ring, frames):
    """Beside a buffer that stores them whole, through wrapping and a checkpoint."""
    rng, part = np.random.default_rng(0), Part("planes", (frames * 2, 1, 3), frames=frames)
    stack = rng.integers(256, size=(2, *part.shape), dtype=np.uint8)

    def states():
        return States((stack,), np.ones((2, 1), bool), np.zeros((2, 1), np.float32))

    steps = Steps(*[np.zeros(2, bool)] * 5)
    whole, once, restored = (
        TrajectoryBuffer(ring, states(), steps, p) for p in ([], [part], [part])
    )
    for restart in restarts:
        new = rng.integers(256, size=stack.shape, dtype=np.uint8)
        new[int(restart) :, :-2] = stack[int(restart) :, 2:]
        stack = new
        for buffer in (whole, once):
            buffer.add_steps(steps)
            buffer.add_states(states())
    restored.load_state_dict(once.state_dict())
    firsts = whole.draw_slots(20, rng)
    expected, found = (each.windows(firsts, 3).states.parts[0] for each in (whole, restored))
    assert (found == expected).all()
    assert once.state_dict()["part0"]["frames"].shape[-1] == 6


@pytest.mark.parametrize(("glitch", "batch"), [(1e6, 0), (-3e38, 0), (1e4, 5)])
def test_a_glitch_does_not_flatten_its_feature(glitch, batch):
    standardiser, generator = Standardiser((2,)), torch.Generator().manual_seed(0)
    for number in range(10):
        values = torch.randn(256, 2, generator=generator)
        values[:, 1] = torch.arange(256) == 0  # a rare flag, which is no glitch
        values[:3, 0] = glitch if number == batch else 0
        standardiser.observe(values)
    assert standardiser.gain.tolist() == pytest.approx([1, 16], rel=0.05)


@pytest.mark.parametrize("optimiser", ["adam", "soap"])
def test_an_update_touches_only_the_categories_of_its_batch(optimiser):
    env = countdown(observation_space=spaces.Discrete(9000), look=lambda self: 2000 * self.left)
    settings = {"env": env, "gamma": 0.5, "learner.optimiser": optimiser, "learner.averaging": 0.1}
    settings |= {"learner.replay_ratio": 8, "learner.learning_rate": 0.01}
    before, after = (tiny_run(**settings, steps=steps).agent for steps in (8, 1600))
    (old,), (new,) = (sparse_tables(each._actor.policy.network) for each in (before, after))
    assert (old != new).any(1).nonzero().ravel().tolist() == [2000, 4000, 6000, 8000]
    values = after.q_values([2000, 4000, 6000, 8000])[:, 2]
    assert values == pytest.approx([7, 10.5, 12.25, 13.125], abs=0.4)


def test_the_one_number_that_matters_is_found_in_a_table():
    def look(self):
        self.before, self.table = getattr(self, "table", 0), self.np_random.normal(size=(12, 9))
        return np.float32(300 + self.table)

    env = countdown(
        observation_space=box((12, 9), np.float32, -np.inf, np.inf),
        look=look,
        pay=lambda self, action: float(action == (self.before[5, 2] > 0)),
    )
    run = qbeta_torch.train(env=env, steps=6000, gamma=0.5, discover=None, progress=False)
    assert run.summary["evaluation"]["return_mean"] > 3.6  # of 4


def test_a_list_of_dicts_is_a_batch():
    agent, first, second = tiny_run(env=TwoViews, steps=160).agent, TwoViews(), TwoViews()
    seen = [first.reset(seed=0)[0], second.reset(seed=1)[0]]
    one_by_one = np.vstack([agent.q_values(each) for each in seen])
    np.testing.assert_allclose(agent.q_values(seen), one_by_one, atol=1e-6)
    with pytest.raises(InputError, match="it has no entry 'flags'"):
        agent.q_values({"picture": seen[0]["picture"]})

import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import ROOT
from matplotlib.path import Path as Outline

from qbeta_torch import InputError
from qbeta_torch.domains.pinball.board import parse_board, read_board
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.options.landmarks import Landmarks
from qbeta_torch.options.placement import place_landmarks

BOARDS = sorted((ROOT / "examples/boards").glob("*.cfg"))


def board_of(name):
    return parse_board(read_board(str(name)), str(name))


@pytest.mark.parametrize(
    ("name", "time_limit"), [("Chain", 1000), ("Cliffwalk", 200), ("Pinball", 500)]
)
def test_registered_environments(name, time_limit):
    env = gym.make(f"qbeta/{name}-v0", render_mode="rgb_array")
    check_env(env.unwrapped)
    assert env.spec.max_episode_steps == time_limit


@pytest.mark.parametrize(("action", "reward"), [(0, -1), (1, 1)])
def test_chain_ends(action, reward):
    env = gym.make("qbeta/Chain-v0")
    assert env.reset()[0] == 9
    outcomes = [env.step(action)[1:3] for _ in range(10)]
    assert outcomes == [(0, False)] * 9 + [(reward, True)]


def test_cliffwalk_rewards_the_cell_occupied():
    env = gym.make("qbeta/Cliffwalk-v0")
    assert env.reset()[0] == 55
    outcomes = [env.step(action)[:3] for action in [3] * 6 + [0] * 5]
    assert outcomes[3:6] == [(51, 0, False), (50, -2, False), (50, -2, False)]
    assert outcomes[-2:] == [(10, 0, False), (0, 10, True)]


def literal_step(board, state, action):
    """The rules of docs/domains.md, over every edge, with angles in place of projections."""
    position, velocity = state[:2].copy(), state[2:].copy()
    velocity = np.clip(
        velocity + 0.2 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [0, 0]])[action], -2, 2
    )
    corner, along = board.edges[:, :2], board.edges[:, 2:]
    for move in range(20):
        position += velocity * board.ball_radius / 20
        share = np.clip(((position - corner) * along).sum(1) / (along**2).sum(1), 0, 1)
        offset = corner + share[:, None] * along - position
        hits = np.flatnonzero((np.hypot(*offset.T) <= board.ball_radius) & (offset @ velocity > 0))
        if len(hits) == 1:
            angle = 2 * math.atan2(*along[hits[0]][::-1]) - math.atan2(*velocity[::-1])
            velocity = np.hypot(*velocity) * np.array([math.cos(angle), math.sin(angle)])
            position += (move == 19) * velocity * board.ball_radius / 20
        elif len(hits):
            velocity = -velocity
        if math.dist(position, board.hole[:2]) < board.hole[2]:
            return np.array([*position, *velocity]), True
    return np.array([*position, *velocity * 0.995]), False


def test_pinball_follows_its_rules():
    board, rng = board_of("simple"), np.random.default_rng(0)
    env = Pinball(board).batched(3000)
    points = rng.random((9000, 2))
    env.states[:] = np.hstack([points[board.is_free(points)][:3000], rng.uniform(-2, 2, (3000, 2))])
    before, actions = env.states.copy(), rng.integers(5, size=3000)
    outcome = env.step(actions)
    states, sunk = zip(*map(literal_step, [board] * 3000, before, actions), strict=True)
    np.testing.assert_allclose(env.states, states, atol=1e-9)
    assert outcome.reward.tolist() == [10_000 if each else -1 for each in sunk]
    assert any(sunk)
    assert (np.abs(env.states[:, 2:] - before[:, 2:]) > 0.5).any(1).sum() > 300  # bounces


@pytest.mark.parametrize(
    "name", ["simple", ROOT / "examples/boards/maze.cfg"], ids=["simple", "maze"]
)
def test_ball_stays_in_free_space_for_a_million_steps_at_full_speed(name):
    board, rng = board_of(name), np.random.default_rng(0)
    env = Pinball(board).batched(500)
    env.reset(np.ones(500, bool), rng)
    positions = []
    for _ in range(2000):
        velocity = env.states[:, 2:]
        velocity *= 2 / np.abs(velocity).max(1, keepdims=True).clip(1e-9)
        env.reset(env.step(rng.integers(5, size=500)).terminated, rng)
        positions.append(env.states[:, :2].copy())
    positions = np.concatenate(positions)
    assert ((positions > 0) & (positions < 1)).all()
    assert not any(Outline(polygon).contains_points(positions).any() for polygon in board.polygons)


def test_the_ball_can_be_placed_but_not_inside_an_obstacle():
    env = gym.make("qbeta/Pinball-v0")
    env.reset(options={"state": [0.9, 0.15, 0, 1]})
    assert env.step(4)[1:3] == (10_000, True)
    with pytest.raises(InputError, match="inside an obstacle"):
        env.reset(options={"state": [0.8, 0.6, 0, 0]})


def test_landmark_initiation_and_controller():
    options = Landmarks(np.array([[0.1, 0.1], [0.3, 0.1], [0.9, 0.9]]))
    states = np.float32([[0.2, 0.1, 0, 0], [0.11, 0.1, 0, 0], [0.9, 0.4, 0, 0], [0.2, 0.1, 0.5, 0]])
    can_start, ends = options.status(states, None)
    assert can_start.astype(int).tolist() == [[1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]]
    assert (ends == ~can_start).all()
    assert options.act(states, np.array([0, 1, 2, 1]), None).tolist() == [2, 0, 1, 4]


@pytest.mark.parametrize("name", ["simple", *BOARDS], ids=lambda name: str(name).split("/")[-1])
def test_automatic_landmarks_lead_to_the_hole(name):
    """A breadth-first search over options that run to their end."""
    board = board_of(name)
    options = Landmarks(place_landmarks(board, "board"))
    for start in board.starts:
        frontier, seen, sunk = np.array([[*start, 0, 0]]), set(), False
        while len(frontier) and not sunk:
            rows, running = options.status(frontier, None)[0].nonzero()
            env = Pinball(board).batched(len(rows))
            env.states[:] = frontier[rows]
            arrivals, going = [], np.ones(len(rows), bool)
            for _ in range(100):
                sunk |= env.step(options.act(env.states, running, None)).terminated[going].any()
                ended = going & ~options.status(env.states, None)[0][np.arange(len(rows)), running]
                arrivals += list(env.states[ended])
                going &= ~ended
            cells = {tuple((state[:2] * 30).astype(int)): state for state in arrivals}
            frontier = np.array([state for cell, state in cells.items() if cell not in seen])
            seen |= cells.keys()
        assert sunk


def test_a_board_with_no_way_through_is_refused():
    text = "ball .02\nstart .1 .1\ntarget .9 .9 .04\npolygon 0 .5 .98 .5 .98 .52 0 .52"
    with pytest.raises(InputError, match=r"found no way from the start \(0.1, 0.1\)"):
        place_landmarks(parse_board(text, "shut.cfg"), "shut.cfg")


def test_pinball_agrees_with_pynball():
    env, agreed = gym.make("qbeta/Pinball-v0"), []
    for row in np.loadtxt(ROOT / "tests/stored/pynball_steps.csv", delimiter=","):
        env.reset(options={"state": row[:4]})
        agreed.append(np.allclose(env.step(int(row[4]))[0], row[5:], atol=1e-5))
    assert len(agreed) > 200
    assert np.mean(agreed) > 0.98

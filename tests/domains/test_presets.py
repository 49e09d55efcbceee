"""Each preset with its real package, briefly. .ci/run installs them all."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_same_run, crash, tiny_run
from PIL import Image
from scipy.ndimage import label

import qbeta_torch
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.domains.parts import Reading
from qbeta_torch.domains.spaces import ObservationLayout

SHORT = {"steps": 240, "num_envs": 2, "checkpoint_every": 100, "domain.time_limit": 30}
SHORT |= {"evaluation.final_episodes": 1}


def domain(**settings):
    return build_problem(fresh_config({"domain": settings}), {}).domain


@pytest.mark.parametrize(
    ("package", "settings"),
    [
        ("minigrid", {"domain": "minigrid", "domain.engine": "gymnasium"}),
        ("envpool", {"domain": "minigrid", "domain.engine": "envpool"}),
        ("minatar", {"domain": "minatar"}),
        ("ale_py", {"domain": "atari", "domain.engine": "gymnasium", "domain.time_limit": 70}),
        ("Box2D", {"domain": "gym", "domain.id": "LunarLander-v3"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_trains_resumes_exactly_and_makes_a_video(package, settings, monkeypatch):
    pytest.importorskip(package)
    settings = SHORT | settings
    crash(monkeypatch, 150, **settings)
    qbeta_torch.train(run_dir="run", resume=True)
    assert_same_run("run", tiny_run(**settings).directory)
    qbeta_torch.evaluate("run", episodes=1, video="v.gif")
    with Image.open("v.gif") as video:
        assert np.ptp(np.asarray(video.convert("L"))[:-22]) > 50


def test_an_id_without_its_version_keeps_envpool_and_warns_once():
    pytest.importorskip("envpool")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        found = domain(name="minigrid", id="MiniGrid-Empty-5x5")
        found.single().close()
    assert found.pool.id == "MiniGrid-Empty-5x5-v0"
    assert sum("latest versioned" in str(each.message) for each in caught) == 1


def test_minigrids_actions_have_the_packages_names():
    pytest.importorskip("minigrid")
    found = domain(name="minigrid")
    assert list(found.move_names) == [each.name for each in found.single().unwrapped.actions]


def test_resuming_on_another_engine_is_pointed_out(monkeypatch, caplog):
    pytest.importorskip("envpool")
    task = {"domain": "minigrid", "domain.id": "MiniGrid-Empty-5x5-v0"}
    # Every episode is cut after one step, so both engines show the same first view.
    crash(monkeypatch, 150, **SHORT | task | {"domain.time_limit": 1})
    qbeta_torch.train(run_dir="run", resume=True, **{"domain.processes": True})
    assert "another engine" in caplog.text


@pytest.mark.parametrize("engine", ["gymnasium", "envpool"])
def test_atari_clips_rewards_in_training_alone_and_keeps_its_own_limit(engine):
    pytest.importorskip("ale_py")
    pytest.importorskip(engine)
    game, rng = (
        domain(name="atari", id="ALE/SpaceInvaders-v5", engine=engine),
        np.random.default_rng(0),
    )
    (part,) = ObservationLayout(game.observation_space, Reading("auto"), game.hints).parts
    assert (part.shape, part.frames) == ((4, 84, 84), 4)
    assert game.time_limit >= 27_000
    for env, clipped in ((game.for_training(1), True), (game.batched(1), False)):
        env.reset(np.ones(1, bool), rng)
        result = next(r for r in (env.step(np.ones(1, int)) for _ in range(300)) if r.reward[0])
        assert (result.reward[0] == 1) == clipped
        assert (result.task_reward if clipped else result.reward)[0] >= 5
        env.close()


@pytest.mark.parametrize("task", ["KeyCorridorS3R1", "DoorKey-5x5", "LavaGapS5", "FourRooms"])
def test_envpool_follows_the_rules_of_the_minigrid_package(task):
    """The package's environment is given EnvPool's layout, and both take the same actions."""
    pytest.importorskip("envpool")
    grid = pytest.importorskip("minigrid.core.grid")
    rng, name = np.random.default_rng(0), f"MiniGrid-{task}-v0"
    pool, env = (
        domain(name="minigrid", id=name, engine="envpool").batched(1),
        gym.make(name).unwrapped,
    )
    for _ in range(4):
        pool.reset(np.ones(1, bool), rng)
        state = pool._pool.debug_states()[0]
        env.reset(seed=0)
        env.grid = grid.Grid.decode(
            np.reshape(state.grid, (state.width, state.height, 3)).astype(np.uint8)
        )[0]
        env.agent_pos, env.agent_dir = tuple(state.agent_pos), state.agent_dir
        env.obj = next((cell for cell in env.grid.grid if cell and cell.type == "ball"), None)
        over = False
        while not over:
            action = rng.choice([0, 1, 2, 2, 3, 4, 5], 1)
            result = pool.step(action)
            observation, reward, terminated, truncated, _ = env.step(action[0])
            assert (pool.observations["image"][0] == observation["image"]).all()
            assert result.reward[0] == pytest.approx(reward)
            over = result.finished[0]
            assert (result.terminated[0], over) == (
                terminated,
                terminated or truncated,
            )


def layout_figures(cells, start):
    """Where the agent starts, and how many cells of each kind it can walk to."""
    regions, _ = label(cells[..., 0] != 2)
    return [*start, *np.bincount(cells[..., 0][regions == regions[tuple(start)]], minlength=11)]


@pytest.mark.parametrize(
    "task", ["KeyCorridorS4R3", "DoorKey-8x8", "Unlock", "MultiRoom-N4-S5", "ObstructedMaze-Full"]
)
def test_auto_takes_envpool_exactly_where_it_draws_layouts_as_the_package_does(task):
    envpool = pytest.importorskip("envpool")
    name, count = f"MiniGrid-{task}-v0", 60
    chosen = domain(name="minigrid", id=name).pool is not None
    pool, env = envpool.make(name, "gymnasium", num_envs=count, seed=0), gym.make(name).unwrapped
    pool.reset()
    theirs = [
        layout_figures(np.reshape(state.grid, (state.width, state.height, 3)), state.agent_pos)
        for state in pool.debug_states()
    ]
    ours = [
        env.reset(seed=s) and layout_figures(env.grid.encode(), env.agent_pos) for s in range(count)
    ]
    error = np.sqrt((np.var(ours, 0) + np.var(theirs, 0)) / count)
    assert (abs(np.mean(ours, 0) - np.mean(theirs, 0)) <= 4 * error).all() == chosen


def test_envpool_takes_a_longer_time_limit():
    pytest.importorskip("envpool")
    settings = {"domain.engine": "envpool", "domain.time_limit": 210, "steps": 8}
    assert tiny_run(domain="mountain_car", **settings).summary["evaluation"]["length_mean"] == 210

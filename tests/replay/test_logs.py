"""Logged episodes."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import assert_same_run, crash, curves, full_run, tiny_run
from replay.test_guides import CODE, Lock

from qbeta_torch import InputError
from qbeta_torch.domains.exact import actions_of
from qbeta_torch.domains.logged import read_episodes
from qbeta_torch.domains.spaces import ObservationLayout, stacked

STEPS = len(CODE)
SUCCESS = {
    "observations": np.arange(STEPS + 1),
    "actions": CODE,
    "rewards": np.eye(STEPS)[-1],
    "terminations": np.eye(STEPS, dtype=bool)[-1],
    "truncations": np.zeros(STEPS, bool),
}


def test_one_logged_success_opens_the_lock_and_its_values_are_exact():
    run = full_run(env=Lock, demos=[SUCCESS], steps=6000, gamma=0.9, discover=None)
    assert run.summary["evaluation"]["return_mean"] == 1
    values = run.agent.q_values(np.arange(STEPS), actions=CODE)
    np.testing.assert_allclose(values, 0.9 ** np.arange(STEPS)[::-1], atol=0.03)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("observations", np.arange(STEPS)),
        ("observations", np.arange(STEPS + 1) + 5),
        ("observations", np.zeros((STEPS + 1, 2))),
        ("actions", CODE + 1),
        ("actions", CODE[1:]),
        ("rewards", np.full(STEPS, np.nan)),
        ("terminations", np.ones(STEPS, bool)),
        ("truncations", None),
        ("infos", {"action_mask": np.ones((STEPS, 4))}),
        ("infos", [{"action_mask": [1, 0, 0, 0]}] * (STEPS + 1)),
    ],
)
def test_an_episode_that_does_not_fit_is_named_with_its_field(field, value):
    with pytest.raises(InputError, match=f"episode 1.* field {field}"):
        tiny_run(env=Lock, demos=[SUCCESS, SUCCESS | {field: value}])


def test_logs_without_a_reward_do_not_end_the_search():
    failure = SUCCESS | {"rewards": np.zeros(STEPS)}
    run = tiny_run(env=Lock, demos=[failure])
    assert {share for _, share in curves(run.directory)["exploration/share_on_target"]} == {0}


def test_nested_actions_and_masks_are_read_in_each_of_their_forms():
    space = spaces.Dict(valve=spaces.Discrete(2), dose=spaces.Box(0, 1, (1,)))
    layout, actions = ObservationLayout(Lock.observation_space), actions_of(space, None)
    singles = [{"valve": 1, "dose": [0.5]}] * STEPS
    for given in (singles, tuple(singles), stacked(singles)):
        infos = {"action_mask": {"valve": [[0, 1]] * (STEPS + 1)}}
        (episode,) = read_episodes([SUCCESS | {"actions": given, "infos": infos}], layout, actions)
        assert episode.actions.tolist() == [[1, 0.5]] * STEPS
        assert episode.masks.tolist() == [[False, True]] * (STEPS + 1)


def test_logs_are_refused_where_training_changes_the_rewards():
    clip = {"_target_": "gymnasium.wrappers.ClipReward", "min_reward": 0, "max_reward": 0.5}
    with pytest.raises(InputError, match="training here may change those"):
        tiny_run(env=Lock, demos=[SUCCESS], **{"domain.training_wrappers": [clip]})


def test_resuming_is_exact_and_needs_the_same_logs(monkeypatch):
    settings = {"env": Lock, "history": True, "checkpoint_every": 200, "steps": 800}
    whole = tiny_run(run_dir="whole", demos=[SUCCESS], **settings)
    crash(monkeypatch, at=300, demos=[SUCCESS], **settings)
    settings |= {"run_dir": "run", "resume": True}
    with pytest.raises(InputError, match="demos has changed"):
        tiny_run(demos=[SUCCESS | {"rewards": np.ones(STEPS)}], **settings)
    assert_same_run(whole.directory, tiny_run(demos=[SUCCESS], **settings).directory)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_minari_dataset_is_read_by_its_id_its_folder_and_as_an_object(monkeypatch, tmp_path):
    minari = pytest.importorskip("minari")
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "logs"))
    rng = np.random.default_rng(0)
    episode = {
        "observations": np.float32(rng.uniform(-1, 1, (6, 3))),
        "actions": np.float32(rng.uniform(-2, 2, (5, 1))),
        "rewards": rng.random(5).tolist(),
        "terminations": [False] * 5,
        "truncations": [False] * 4 + [True],
    }
    dataset = minari.create_dataset_from_buffers(
        "swing-v0", [EpisodeBuffer(**episode)], env=gym.make("Pendulum-v1")
    )
    settings = {"domain": {"name": "gym", "id": "Pendulum-v1", "time_limit": 5}, "steps": 320}
    values = [
        tiny_run(demos=demos, **settings).agent.q_values([1, 0, 0]).item()
        for demos in ([episode], "swing-v0", tmp_path / "logs/swing-v0", dataset, None)
    ]
    assert values[0] == values[1] == values[2] == values[3] != values[4]
    with pytest.raises(InputError, match="Nothing is downloaded"):
        tiny_run(demos="absent-v0", **settings)

"""Excursions, soft choices, replayed successes and memory: none may move the values."""

import numpy as np
import pytest
from helpers import curves, full_run, tiny_run

from examples.small_envs import leans
from qbeta_torch.agent.memory import Recall, VisitMemory
from qbeta_torch.agent.states import States
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.settings import from_arguments
from qbeta_torch.domains.parts import Part
from qbeta_torch.domains.rooms import parse_rooms

CHAIN = {"domain": "chain", "behaviour": "excursions", "epsilon": 0.3, "beta": 0.3}
CHAIN |= {"steps": 60_000, "learner.learning_rate": 0.004, "evaluation.final_episodes": 1}
NOISY = {"options": leans(), "epsilon_opt": 0.3, "steps": 100_000, "num_envs": 128}
NOISY |= {"learner.learning_rate": 0.002}


@pytest.mark.parametrize(
    "settings",
    [{}, {"all_options": False}, NOISY, NOISY | {"discover": "novelty"}],
    ids=["all options", "algorithm 1", "stochastic", "stochastic with discovery"],
)
def test_the_chains_values_stay_where_they_are(settings):
    assert full_run(**CHAIN | settings).summary["exact"]["rms_error"] < 0.03


def test_a_soft_policy_is_learned_and_judged_by_its_own_values():
    exact = full_run(**CHAIN | {"target_policy": "greedy", "temperature": 1, "beta": 1}).summary[
        "exact"
    ]
    assert exact["rms_error"] < 0.01
    assert exact["policy_value"] < exact["target_value"] - 0.02


def test_cliffwalk_reaches_the_optimum_of_its_beta():
    settings = {"behaviour": "excursions", "epsilon": 0.3, "learner.learning_rate": 0.004}
    run = full_run(domain="cliffwalk", beta=0.5, steps=120_000, **settings)
    assert run.summary["exact"]["policy_value"] > 0.97 * 7.982
    assert run.agent.q_values(55).max() == pytest.approx(7.982, rel=0.05)


def test_replayed_successes_bias_a_slippery_grid_only_until_they_fade():
    """The start of FrozenLake is worth 0.542."""
    settings = {"domain": "gym", "domain.id": "FrozenLake-v1", "steps": 100_000, "epsilon": 0.3}
    settings |= {
        "discover": None,
        "scouts": 0.4,
        "learner.recency": 0,
        "learner.uncorrected": 0,
        "learner.replay_ratio": 4,
        "num_envs": 32,
    }
    settings |= {"learner.successes": 0.6, "temperature": {"start": 0.3, "end": 0, "fraction": 0.7}}
    settings |= {
        "network.hidden": [32],
        "learner.learning_rate": 0.004,
        "learner.target_update": 0.5,
    }
    runs = (full_run(**settings, **{"evaluation.every": 45_000}, seed=seed) for seed in range(3))
    _, predicted = np.median([curves(run.directory)["eval/predicted_value"] for run in runs], 0).T
    assert predicted[0] > 0.62
    assert predicted[-1] == pytest.approx(0.542, abs=0.05)


@pytest.mark.draws
def test_every_copy_explores_until_a_reward_stands_out():
    logged = curves(
        tiny_run(domain="rooms", discover=None, **{"domain.layout": "twenty_five"}).directory
    )
    assert {value for _, value in logged["exploration/share_given"]} == {1}
    assert "exploration/first_reward_step" not in logged
    run = tiny_run(
        domain="rooms", epsilon_start=0.1, scouts=0, discover=None, **{"domain.goal": [1, 3]}
    )
    logged = curves(run.directory)
    assert logged["exploration/share_on_target"][-1][1] > 0.6
    assert logged["exploration/first_reward_step"][-1][1] == run.summary["first_reward_step"]
    assert 2 < logged["exploration/coverage"][-1][1] <= 104
    assert (run.directory / "visits.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("arguments", "behaviour", "discover"),
    [
        ("", "paper", None),
        ("discover=novelty", "excursions", "novelty"),
        ("domain=minigrid", "excursions", "novelty"),
        ("domain=minigrid zeta=0.1", "paper", None),
        ("domain=minigrid max_segment=5", "paper", None),
        ("domain=minigrid algorithm=offpolicy_plain", "paper", None),
        ("domain=minatar algorithm=offpolicy_plain", "paper", None),
        ("domain=minigrid all_options=false", "excursions", None),
        ("domain=minigrid max_segment=5 behaviour=excursions", "excursions", "novelty"),
    ],
)
def test_which_behaviour_a_user_gets(arguments, behaviour, discover, caplog):
    config = fresh_config(from_arguments(arguments.split()))
    assert (config.behaviour, config.discover) == (behaviour, discover)
    lost = "domain=min" in arguments and not discover and "discover=" not in arguments
    assert ("discover=novelty is turned off: it needs behaviour=" in caplog.text) == lost


def test_a_zeta_without_effect_is_pointed_out(caplog):
    run = tiny_run(domain="rooms", steps=8)
    tiny_run(config=run.directory / "config.yaml")
    assert "no effect" not in caplog.text
    tiny_run(domain="rooms", steps=8, behaviour="excursions", zeta=0.37)
    assert "zeta has no effect" in caplog.text


def test_memory_equals_a_literal_record_of_the_episode():
    rng, memory, episode = (
        np.random.default_rng(0),
        Recall([VisitMemory([Part("category", (1,), (4,))], 3, 300)], np.zeros(1, int)),
        [],
    )
    for _ in range(300):
        seen, fresh = rng.integers(4), not episode or rng.random() < 0.05
        episode = [] if fresh else episode
        states = memory.arrive(
            States((np.array([[seen]]),), None, None), np.array([0]), np.array([fresh])
        )
        here = [action for where, action in episode if where == seen]
        last = [bool(episode) and episode[-1][1] == action for action in range(3)]
        expected = last + [len(here) > n for n in range(3)] + [a in here for a in range(3)]
        assert states.parts[-1][0].tolist() == expected
        memory.last_action[0] = rng.integers(3)
        episode.append((seen, memory.last_action[0]))


def test_predict_carries_the_memory():
    agent = tiny_run(domain="rooms", memory=True, **{"domain.goal": [1, 3]}).agent
    _, first = agent.predict(14)
    _, second = agent.predict(14, first)
    _, restarted = agent.predict(14, second, episode_start=True)
    assert [int(state[2].max() & 3) for state in (first, second, restarted)] == [1, 2, 1]


def test_a_rooms_file_tells_walls_from_comments():
    text = "# my rooms\n# # # #\n# S . #  # the start\n#.g#\n####\n"
    assert ["".join(row) for row in parse_rooms(text, "f")] == ["####", "#S.#", "#.G#", "####"]


def test_memory_confuses_no_observations_in_a_long_episode():
    memory = Recall([VisitMemory([Part("real", (2,))], 2, 4000)], np.zeros(1, int))
    places = [*np.ndindex(60, 60), (7, 7)]
    seen = [
        memory.arrive(States((np.float32([place]),), None, None), np.array([0]), np.array([False]))
        for place in places
    ]
    assert [states.parts[-1][0, 2] for states in seen] == [0] * 3600 + [1]

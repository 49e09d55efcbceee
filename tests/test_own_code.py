"""Users' environments, options and networks: what works, and what is refused."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import OneState, assert_same_run, tiny_run
from stable_baselines3 import PPO

import qbeta_torch
from examples.small_envs import Room, leans, pumps
from qbeta_torch import InputError, Option, Skill


def with_spaces(**spaces):
    return type("Custom", (OneState,), spaces)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (with_spaces(observation_space=gym.spaces.Text(5)), "Text space, which has no fixed size"),
        (
            with_spaces(observation_space=gym.spaces.Dict(mission=gym.spaces.Text(5))),
            r"observation\['mission'\] is a Text",
        ),
        (with_spaces(action_space=gym.spaces.Text(5)), "action space .* is not supported"),
        (with_spaces(action_space=gym.spaces.MultiBinary(30)), "the limit is 4,096"),
        (OneState(), "Expected a function that makes a new environment"),
        (lambda shared=OneState(): shared, "a new environment each time"),  # noqa: B008
        (lambda: None, "not a gymnasium.Env"),
    ],
)
def test_environments_that_cannot_work(env, message):
    with pytest.raises(InputError, match=message):
        tiny_run(env=env)


def test_an_environment_without_a_limit_cannot_hang(caplog):
    evaluation = tiny_run(env=OneState).summary["evaluation"]
    assert (evaluation["length_mean"], evaluation["terminated_fraction"]) == (1000, 0)
    assert "declares no time limit" in caplog.text


def test_processes_give_the_same_run():
    settings = {"env": Room, "domain.kwargs.kind": "dict", "domain.time_limit": 9, "num_envs": 2}
    in_processes = tiny_run(**settings, **{"domain.processes": True})
    assert_same_run(in_processes.directory, tiny_run(**settings).directory)


@pytest.mark.parametrize(
    "space",
    [
        gym.spaces.Discrete(3, start=5),
        gym.spaces.MultiDiscrete([2, 3], start=[1, -1]),
        gym.spaces.MultiBinary(2),
    ],
)
def test_every_finite_action_space(space):
    seen = set()

    class Strict(OneState):
        action_space = space

        def step(self, action):
            assert space.contains(action)
            seen.add(str(action))
            return super().step(action)

    agent = tiny_run(env=Strict, **{"domain.time_limit": 5}).agent
    assert len(seen) == len(agent.option_names)
    assert space.contains(agent.predict([0.0])[0])


def test_masked_actions_are_never_taken():
    class Masked(OneState):
        action_space = gym.spaces.Discrete(3)

        def reset(self, **arguments):
            return super().reset(**arguments)[0], self.new_mask()

        def step(self, action):
            assert self.mask[action]
            return *super().step(action)[:4], self.new_mask()

        def new_mask(self):
            self.mask = np.arange(3) != self.np_random.integers(3)
            return {"action_mask": self.mask.astype(np.int8)}

    summary = tiny_run(env=Masked, epsilon_opt=0.5, zeta=0, **{"domain.time_limit": 7}).summary
    assert summary["decisions"] / summary["steps"] == pytest.approx(1 / 7 + 6 / 7 / 3, abs=0.04)


def option_with(**methods):
    return type("Mine", (Option,), {"act": lambda self, observation, rng: 1} | methods)()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"can_start": lambda self, s: s != 12}, r"No option can start in state 12.*Mine"),
        ({"can_start": lambda self, s: None}, "'Mine': can_start returned None in state 9"),
        ({"act": lambda self, s, rng: 1 + (s == 11)}, "'Mine': act returned 2 in state 11"),
        ({"act": lambda self, s, rng: 0.5}, "'Mine': act returned 0.5 in state 9"),
        ({"end_probability": lambda self, s: s / 10}, "end_probability returned 1.1 in state 11"),
        ({"end_probability": lambda self, s: np.nan}, "end_probability returned nan in state 9"),
        ({"action_probabilities": lambda self, s: [0.5, 0.6]}, "2 probabilities that sum to 1"),
        ({"act_batch": lambda self, s, rng: [1]}, "Expected one answer for each"),
        ({"act": Option.act}, "defines neither act nor act_batch"),
    ],
)
def test_an_options_mistake_names_it_and_the_state(methods, message, tmp_path):
    with pytest.raises(InputError, match=message):
        tiny_run(domain="chain", options=[option_with(**methods)], epsilon_opt=1e-9)
    assert not list(tmp_path.iterdir())


def test_stochastic_options_need_noise_to_train_each_other():
    with pytest.raises(InputError, match="needs epsilon_opt above 0"):
        tiny_run(domain="chain", options=leans(), all_options=True, epsilon_opt=0)


def test_sets_combine():
    run = tiny_run(options=["landmarks_and_actions", option_with()])
    assert run.agent.option_names[11:] == [
        "to (0.48, 0.31)",
        "+x",
        "+y",
        "-x",
        "-y",
        "coast",
        "Mine",
    ]


def test_skills_act_as_their_policies_do():
    module, model = torch.nn.Linear(3, 1, bias=False), PPO("MlpPolicy", "Pendulum-v1", seed=0)
    module.weight.data[:] = torch.tensor([1.0, 0.5, 0])
    states = np.float32([[1, 0, 0.5], [0, -1, 2]])
    for policy, expected in (
        (module, [[1], [-0.5]]),
        (model, model.predict(states, deterministic=True)[0]),
    ):
        skills = [Skill(policy, name="skill")]
        folder = tiny_run(domain={"name": "gym", "id": "Pendulum-v1"}, options=skills).directory
        actions, _ = qbeta_torch.load(folder, options=skills).predict(states)
        np.testing.assert_allclose(actions, expected)


def test_unbounded_actions_cannot_be_drawn_uniformly():
    env = with_spaces(action_space=gym.spaces.Box(-np.inf, np.inf, (1,)))
    with pytest.raises(InputError, match="Expected epsilon_opt=0"):
        tiny_run(env=env, options=pumps(), epsilon_opt=0.1)


def test_images_are_stored_as_bytes():
    run = tiny_run(env=Room, **{"domain.kwargs.kind": "image", "domain.time_limit": 9})
    buffer = torch.load(run.directory / "checkpoints/last.pt")["training"]["collector"]["buffer"]
    (stored,) = buffer["part0"].values()
    assert (stored.dtype, stored.shape[1:]) == (torch.uint8, (3, 15, 15))


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda shape: torch.nn.Linear(3, 4), r"cannot take inputs of shape \['N', 19\]"),
        (lambda shape: "net", "not a torch.nn.Module"),
        (torch.nn.Linear(19, 4), "Expected a function"),
    ],
)
def test_networks_that_cannot_work(network, message):
    with pytest.raises(InputError, match=message):
        tiny_run(domain="chain", network=network)

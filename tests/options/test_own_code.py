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

ENDLESS = gym.spaces.Sequence(gym.spaces.Discrete(2))


def env_with(**attributes):
    return type("Custom", (OneState,), attributes)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (env_with(observation_space=ENDLESS), "Sequence space, which has no fixed size"),
        (
            env_with(observation_space=gym.spaces.Dict(log=ENDLESS)),
            r"observation\['log'\] is a Sequence",
        ),
        (env_with(action_space=gym.spaces.Text(5)), "action space .* is not supported"),
        (env_with(action_space=gym.spaces.Discrete(5000)), "5,000 actions"),
        (OneState(), "Expected a function that makes a new environment"),
        (lambda shared=OneState(): shared, "a new environment each time"),  # noqa: B008
        (env_with(observation_space=None), "Custom needs an observation_space"),
        (env_with(reset=lambda self: 0), r"Expected Custom.reset\(self, \*, seed"),
        (env_with(reset=lambda self, **_: 0), r"returned 0. Expected \(observation, info\)"),
        (env_with(step=lambda self, a: ([0], 0, False, {})), "Custom.step .* truncated, info"),
        (env_with(observation_space=gym.spaces.Box(0, 1, (2,))), "does not fit Box"),
        (lambda: None, "not a gymnasium.Env"),
    ],
)
def test_environments_that_cannot_work(env, message):
    with pytest.raises(InputError, match=message):
        tiny_run(env=env)


def test_an_environment_without_a_limit_cannot_hang(caplog):
    evaluation = tiny_run(env=OneState).summary["evaluation"]
    assert (evaluation["length_mean"], evaluation["terminated_fraction"]) == (1000, 0)
    assert "did not end by itself" in caplog.text


def test_the_time_limit_counts_the_agents_steps_under_a_frame_skip():
    def skipping():
        return gym.wrappers.MaxAndSkipObservation(gym.make("MountainCar-v0"), 4)

    run = tiny_run(env=skipping, steps=8, **{"domain.time_limit": 12})
    assert run.summary["evaluation"]["length_mean"] == 12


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
        (
            {"deterministic": True, "action_probabilities": lambda self, s: [0.5, 0.5]},
            "one of them 1",
        ),
        ({"act_batch": lambda self, s, rng: [1]}, "Expected one answer for each"),
        ({"act": lambda self, s: 1}, r"expected act\(self, observation, rng\)"),
        ({"act": Option.act}, "defines neither act nor act_batch"),
    ],
)
def test_an_options_mistake_names_it_and_the_state(methods, message, tmp_path):
    with pytest.raises(InputError, match=message):
        tiny_run(domain="chain", options=[option_with(**methods)], epsilon_opt=1e-9)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["end_probabilty", "termination"])
def test_a_misnamed_method_is_pointed_out(name, caplog):
    tiny_run(domain="chain", steps=8, options=[option_with(**{name: lambda self, s: 1})])
    assert f"{name} is never called. Did you mean end_probability?" in caplog.text


def test_a_crash_in_own_code_at_the_start_keeps_the_log_and_can_be_resumed(tmp_path):
    with pytest.raises(ZeroDivisionError):
        tiny_run(
            domain="chain", run_dir="run", options=[option_with(act=lambda self, s, rng: 1 / 0)]
        )
    assert "ZeroDivisionError" in (tmp_path / "run/train.log").read_text()
    mended = [option_with(act=lambda self, s, rng: 1)]
    assert tiny_run(domain="chain", run_dir="run", options=mended, resume=True).summary["steps"]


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
    env = env_with(action_space=gym.spaces.Box(-np.inf, np.inf, (1,)))
    with pytest.raises(InputError, match="Expected epsilon_opt=0"):
        tiny_run(env=env, options=pumps(), epsilon_opt=0.1)


def test_images_are_stored_as_bytes():
    run = tiny_run(env=Room, **{"domain.kwargs.kind": "image", "domain.time_limit": 9})
    buffer = torch.load(run.directory / "checkpoints/replay-1600.pt")["state"]["collector"][
        "buffer"
    ]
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

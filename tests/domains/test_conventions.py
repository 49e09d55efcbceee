"""Other people's environments, as they come: masks, wrappers, arguments, rewards and limits."""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import Countdown, assert_same_run, countdown, crash, curves, tiny_run
from PIL import Image

import qbeta_torch
from qbeta_torch import InputError, Option, Skill
from qbeta_torch.domains.actions import Actions
from qbeta_torch.domains.pinball.board import parse_board, read_board

ALLOWED = np.array([True, True, False])
OBSERVED = spaces.Dict(left=Countdown.observation_space, action_mask=spaces.MultiBinary(3))


def returns(**settings):
    """Every return that a short run reports, in training and at the end."""
    run = tiny_run(**{"steps": 400} | settings)
    trained = {value for _, value in curves(run.directory)["train/return"]}
    return trained | {run.summary["evaluation"]["return_mean"]}


def under_wrappers(env):
    return lambda: gym.wrappers.RecordEpisodeStatistics(gym.Wrapper(env()))


MASKED = {
    "info": countdown(info=lambda self: {"action_mask": ALLOWED.astype(np.int8)}),
    "method": under_wrappers(countdown(action_masks=lambda self: [True, True, False])),
    "observation": countdown(
        observation_space=OBSERVED,
        look=lambda self: {"left": Countdown.look(self), "action_mask": ALLOWED},
    ),
}


@pytest.mark.parametrize("settings", [{"epsilon_opt": 0.5, "zeta": 0.1}, {"discover": "novelty"}])
@pytest.mark.parametrize("source", MASKED)
def test_masks_from_every_source_are_obeyed(source, settings):
    assert returns(env=MASKED[source], **settings) == {4}


def test_predict_finds_the_mask_in_the_observation():
    agent = tiny_run(env=MASKED["observation"], steps=8).agent
    batch = {"left": np.ones((50, 1)), "action_mask": np.tile([0, 1, 0], (50, 1))}
    assert set(agent.predict(batch)[0]) == {1}


@pytest.mark.parametrize(
    ("sizes", "mask", "joined", "allowed"),
    [
        ([2, 3], ([1, 1], [1, 0, 1]), False, [[0, 0], [0, 2], [1, 0], [1, 2]]),
        ([2, 3], [0, 1, 1, 0, 1], False, [[1, 0], [1, 2]]),
        ([2, 3], [0, 1, 0, 0, 0, 1], True, [[0, 1], [1, 2]]),
        ([2, 2], [1, 0, 0, 1], True, [[0, 1]]),
        ([2, 2], [1, 0, 0, 1], False, [[0, 0], [1, 1]]),
    ],
)
def test_masks_for_each_axis_or_joint(sizes, mask, joined, allowed):
    actions = Actions(spaces.MultiDiscrete(sizes))
    assert actions.to_env(np.flatnonzero(actions.mask(mask, "", joined))).tolist() == allowed


class Greedy(Option):
    deterministic = True

    def act(self, observation, rng):
        return 2


class Polite(Greedy):
    def act(self, observation, rng, action_mask):
        return np.flatnonzero(action_mask)[-1]


class MaskablePolicy:
    def predict(self, observations, deterministic, action_masks=None):
        return np.full(len(observations), 2 if action_masks is None else 1), None


def test_own_options_and_skills_keep_to_the_mask():
    scores = torch.nn.Linear(1, 3)
    scores.bias.data[2] = 99
    options = [Polite(), Skill(scores, scores=True), Skill(MaskablePolicy())]
    assert returns(env=MASKED["method"], options=options) == {4}
    assert returns(env=Countdown, options=options, epsilon_opt=0) == {28}


class Recurrent:
    def predict(self, observations, deterministic):
        return np.zeros(len(observations), int), (np.zeros(3),)


def test_an_agent_is_a_skill_unless_it_remembers():
    plain, remembers = (
        tiny_run(env=Countdown, steps=8, history=h, beta=0).agent for h in (False, True)
    )
    assert tiny_run(env=Countdown, steps=32, options=[Skill(plain)]).summary["steps"] == 32
    with pytest.raises(InputError, match="it has memory or history"):
        tiny_run(env=Countdown, options=[Skill(remembers)])


def wrapper(name, **arguments):
    return [{"_target_": f"gymnasium.wrappers.{name}", **arguments}]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": MASKED["info"], "options": [Greedy()]}, "'Greedy' took action 2 .* mask"),
        ({"env": countdown(action_masks=lambda self: [1, 1])}, r"action_masks\(\) has 2 flags"),
        ({"env": Countdown, "options": [Skill(Recurrent())]}, "is recurrent"),
        ({"env": countdown(pay=lambda *_: np.ones(2))}, "is not one number"),
        ({"env": Countdown, "domain.wrappers": wrapper("Nothing")}, "cannot build"),
        ({"env": Countdown, "domain.wrappers": wrapper("ClipReward", x=1)}, "entry 1 cannot"),
        (
            {"env": Countdown, "domain.training_wrappers": wrapper("TimeAwareObservation")},
            "changed the spaces",
        ),
        ({"env": Countdown, "domain.observe_as": "planes"}, "fits no part"),
        ({"env": Countdown, "domain.engine": "envpool"}, "cannot follow domain.factory"),
        ({"domain": {"name": "gym", "id": "Theirs/Game-v0"}}, "module:Theirs/Game-v0"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        tiny_run(**settings)


@pytest.mark.parametrize(("script", "pip"), [("", "pip"), ("my clone/run", "'my clone/run' pip")])
def test_a_missing_package_is_named_with_its_command(script, pip, monkeypatch):
    monkeypatch.setenv("QBETA_COMMAND_PREFIX", script)
    monkeypatch.setitem(sys.modules, "minigrid", None)
    with pytest.raises(InputError, match=f"Install it: {pip} install minigrid"):
        tiny_run(domain="minigrid", **{"domain.id": "MiniGrid-Anything-v0"})


def test_wrappers_apply_in_order_and_training_wrappers_stay_out_of_reports():
    env = countdown(pay=lambda *_: 7.0)
    both = wrapper("ClipReward", max_reward=2) + wrapper("ClipReward", min_reward=3)
    assert returns(env=env, **{"domain.wrappers": both}) == {12}
    settings = {"env": env, "domain.training_wrappers": both}
    assert returns(**settings) == {28}
    agent = tiny_run(**settings, steps=4000, gamma=0, **{"learner.learning_rate": 0.02}).agent
    assert agent.q_values([1.0]).max() == pytest.approx(3, rel=0.05)


def test_a_run_with_training_wrappers_resumes_exactly(monkeypatch):
    settings = {"domain": "cartpole", "epsilon_opt": 0.2, "checkpoint_every": 200, "steps": 800}
    settings["domain.training_wrappers"] = wrapper("ClipReward", max_reward=0.5)
    crash(monkeypatch, 500, **settings)
    tiny_run(run_dir="run", resume=True, **settings)
    assert_same_run("run", tiny_run(**settings).directory)


def test_stored_wrappers_need_trust():
    run = tiny_run(domain="cartpole", steps=8, **{"domain.wrappers": wrapper("FlattenObservation")})
    with pytest.raises(InputError, match=r"would import.*FlattenObservation"):
        qbeta_torch.load(run.directory)
    assert qbeta_torch.load(run.directory, trust=True).option_names == run.agent.option_names


def test_a_nested_target_is_built_for_each_copy_and_can_render():
    inner = {"_target_": "gymnasium.make", "id": "CartPole-v1"}
    factory = wrapper("FrameStackObservation", stack_size=2, env=inner)[0]
    run = tiny_run(steps=64, **{"domain.factory": factory})
    qbeta_torch.evaluate(run.directory, trust=True, episodes=1, video="v.gif")
    assert run.agent.q_values(np.zeros((2, 4))).shape == (1, 2)


@pytest.mark.parametrize("given", [(1, [2, (3,)]), {0: 2.0}, Path("a"), np.int8([1, 2])], ids=repr)
def test_arguments_arrive_as_given_also_after_loading(given):
    seen = []
    env = countdown(__init__=lambda self, argument: seen.append(repr(argument)))
    run = tiny_run(env=env, steps=8, domain={"kwargs": {"argument": given}})
    qbeta_torch.load(run.directory, env=env)
    qbeta_torch.train(env=env, config=run.directory / "config.yaml")
    assert set(seen) == {repr(given)}


@pytest.mark.parametrize("container", [spaces.Dict, spaces.Tuple])
@pytest.mark.parametrize("reads", [True, False])
def test_text_is_read_or_left_out_with_a_notice(container, reads, caplog):
    pack = (lambda a, b: {"a": a, "b": b}) if container is spaces.Dict else (lambda *both: both)
    env = countdown(
        observation_space=container(pack(spaces.Text(5), Countdown.observation_space)),
        look=lambda self: pack("go", Countdown.look(self)),
    )
    agent = tiny_run(env=env, steps=64, **{"domain.read_text": reads}).agent
    assert ("is text, which the agent does not see" in caplog.text) != reads
    assert agent.predict(env().reset()[0])[0] in range(3)


def test_rewards_in_arrays_and_observations_of_wider_types():
    env = countdown(
        observation_space=spaces.Box(0, 9, (2,), np.uint8),
        look=lambda self: [self.left, 1],
        pay=lambda *_: np.array([0.5]),
    )
    assert returns(env=env) == {2}


def test_a_video_of_floats_is_not_black_and_names_the_option():
    env = countdown(
        metadata={"render_modes": ["rgb_array"], "render_fps": None},
        __init__=lambda self, render_mode=None: setattr(self, "render_mode", render_mode),
        render=lambda self: np.full((10, 10, 3), 0.5),
    )
    qbeta_torch.evaluate(tiny_run(env=env, steps=8).directory, env=env, episodes=1, video="v.gif")
    with Image.open("v.gif") as video:
        assert np.asarray(video.convert("L"))[240:].max() < 100  # no option runs yet
        video.seek(1)
        pixels = np.asarray(video.convert("L"))
    assert abs(int(pixels[100, 100]) - 127) < 5
    assert pixels[240:].max() > 200


TOML = """seed = 1
drag = 0.995
[ball]
starts = [[0.2, 0.8], [0.1, 0.1]]  # two
radius = 0.02
[target]
location = [0.8, 0.8]
radius = 0.04
[[obstacles]]
points = [[0.48, 0.4], [0.52, 0.4], [0.52, 1]]
"""


def test_a_toml_board_equals_its_cfg_form():
    Path("b.toml").write_bytes(TOML.replace("\n", "\r\n").encode("utf-16"))
    cfg = "ball .02\nstart .2 .8 .1 .1\ntarget .8 .8 .04\npolygon .48 .4 .52 .4 .52 1"
    assert repr(parse_board(read_board("b.toml"), "b")) == repr(parse_board(cfg, "b"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.995", "0.0", "drag = 0.0 cannot be honoured"),
        ("seed = 1", "stddev_x = 0.2", "stddev_x = 0.2 cannot be honoured"),
        ("seed = 1", "allow_noop = false", "allow_noop = False cannot"),
        ("drag", "drags", "Did you mean drag"),
        ("[0.2, 0.8], ", "[0.2], [0.8], ", r"Expected \[\[x, y\]"),
        ("radius = 0.04", "", r"\[target\] needs radius"),
        ("0.02", "0,02", "not valid TOML.*line 5"),
    ],
)
def test_toml_that_cannot_be_honoured(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_board(TOML.replace(old, new), "b.toml")


def test_a_video_of_a_registered_environment_that_cannot_render_says_so(monkeypatch):
    spec = gym.envs.registration.EnvSpec("Blind-v0", lambda: Countdown(), max_episode_steps=9)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    run = tiny_run(domain={"name": "gym", "id": spec.id}, steps=8)
    with pytest.raises(InputError, match="A video needs an environment"):
        qbeta_torch.evaluate(run.directory, episodes=1, video="v.gif")

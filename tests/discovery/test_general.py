"""The general agent does not go by the sign, size or order of rewards, or by idle inputs."""

from operator import attrgetter

import gymnasium as gym
import numpy as np
import pytest
from helpers import countdown, curves, full_run, tiny_run

from benchmarks.suite.__main__ import main as suite
from benchmarks.suite.envs import Mine
from benchmarks.timings import train_until, training
from examples.small_envs import leans
from qbeta_torch.agent.rewards import RewardHistory
from qbeta_torch.agent.states import States
from qbeta_torch.assembly.fitting import describe
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.config.composer import Composer
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.settings import from_arguments
from qbeta_torch.discovery.cells import Cells
from qbeta_torch.discovery.novelty import Novelty
from qbeta_torch.domains.interface import StepResult
from qbeta_torch.domains.parts import Part
from qbeta_torch.replay.buffer import TrajectoryBuffer
from qbeta_torch.replay.records import Steps
from qbeta_torch.replay.successes import Successes
from qbeta_torch.storage.resume import continued_config


@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
def test_cells_are_the_places_whatever_the_units_noise_and_clocks(unit):
    rng, count = np.random.default_rng(0), 3000
    places = rng.integers(10, size=(count, 2))
    moved = (
        places + np.eye(2)[rng.integers(2, size=count)] * rng.choice([-1, 1], (count, 1))
    ).clip(0, 9)
    time, goal = rng.integers(100, size=count), rng.random(count)
    before, after = (
        np.float32(unit * np.c_[where, rng.random((count, 5)), when, goal])
        for where, when in ((places, time), (moved, time + 1))
    )
    cells = Cells([Part("real", (9,))])
    assert cells.fit([before], [after])
    assert (
        len(set(cells([before])))
        == len(set(zip(cells([before]), places @ [10, 1], strict=True)))
        == 100
    )
    assert not cells.fit([after], [before])


def test_one_hot_places_are_not_taken_for_noise():
    places = np.random.default_rng(0).integers(30, size=2000)
    before, after = np.eye(31, dtype=np.float32)[[places, places + 1]]
    cells = Cells([Part("real", (31,))])
    cells.fit([before], [after])
    assert len(set(cells([before]))) == 30


@pytest.mark.parametrize(
    ("rewards", "ends", "first"),
    [
        ([-0.1, 0, 0, 0, -0.1], [], None),
        ([-0.1, -0.1, 0, -0.1, 0], [4], None),
        ([0, -0.1, 0, 2, 0], [], (3, 2)),
        ([2, 0, 0, 5, 0], [], (0, 2)),
        ([1, 1, 1, 1, 1], [2], None),
        ([-1, -1, -1, -1, -1], [3], (3, -1)),
        ([-1, -9, -1, -1, -1], [1], None),
    ],
)
def test_which_reward_counts_as_the_first(rewards, ends, first):
    history = RewardHistory()
    for step, reward in enumerate(rewards):
        history.observe(np.array([reward], float), np.array([step in ends]), step)
    assert history.first_reward == first


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1000, -5000), (0.001, 3)])
def test_a_prize_displaces_a_decoy_even_where_penalties_outweigh_it(scale, offset):
    def states(number):
        return States(
            (np.float32([[number]]),), np.ones((1, 1), bool), np.zeros((1, 1), np.float32)
        )

    no = np.zeros(1, bool)
    buffer = TrajectoryBuffer(500, states(0), Steps(np.zeros(1, int), np.float32([0]), no, no, no))
    successes, replayed = Successes(buffer, 0.5, 200, 1, RewardHistory()), []
    for number, episode in enumerate([(0, 0)] * 30 + [(0, 0.05), (0, 0), (-3, 1), (0, 0.05)]):
        for length, reward in enumerate(episode, 1):
            paid, end = np.float32([reward * scale + offset]), np.array([length == 2])
            buffer.add_steps(Steps(np.zeros(1, int), paid, end, no, end))
            buffer.add_states(states(number + (length == 2)))
            successes.observe(StepResult(paid, end, no), np.array([length]), no, 0.0)
        drawn = successes.share(0) and successes.sample(20, 1, np.random.default_rng(0), 0.0)
        replayed.append(drawn and set(drawn.states.parts[0][0, :, 0]))
    assert replayed[29:] == [0, {30}, {30}, {32}, {32}]


def test_a_success_is_replayed_before_any_failure_has_ended():
    places = np.arange(5, dtype=np.float32)[:, None]
    states = States((places,), np.ones((5, 1), bool), np.zeros((5, 1), np.float32))
    won, no = np.arange(5) == 3, np.zeros(5, bool)
    step = Steps(np.zeros(5, int), np.where(won, 9, -1).astype(np.float32), won, no, won)
    buffer = TrajectoryBuffer(50, states, step)
    successes = Successes(buffer, 0.5, 20, 5, RewardHistory())
    buffer.add_steps(step)
    buffer.add_states(states)
    successes.observe(StepResult(step.reward, won, no), np.ones(5, int), no, 0.0)
    assert successes.share(0) == 0.5
    assert (successes.sample(4, 1, np.random.default_rng(0), 0.0).states.parts[0][0] == 3).all()


def test_scouts_go_on_after_a_decoy_and_are_few_where_rewards_are_dense():
    def exploring(env, steps):
        short = {"behaviour": "excursions", "max_segment": 5}  # so that none outlasts the scouts
        short |= {"scouts": 0.4}
        logged = curves(tiny_run(env=env, steps=steps, epsilon=0, num_envs=16, **short).directory)
        return [1 - value for _, value in logged["exploration/share_on_target"]]

    # Scouts give way while the decoy is being learned, so this run is long enough to settle.
    sparse = exploring(lambda: Mine(copper=0.05), 40_000)
    dense = exploring(countdown(pay=lambda self, _: self.np_random.random()), 4000)
    assert np.median(sparse[60:110]) == pytest.approx(0.4, abs=0.05)
    assert np.mean(dense[6:11]) == pytest.approx(0.08, abs=0.03)
    assert sparse[-1] == dense[-1] == 0


class Hallway(gym.Env):
    """Every step costs 1, and the end is eight steps to the right."""

    observation_space, action_space = gym.spaces.Box(0, 8, (1,)), gym.spaces.Discrete(2)
    max_steps = 30

    def reset(self, *, seed=None, options=None):
        self.place = self.time = 0
        return np.float32([0]), {}

    def step(self, action):
        self.place, self.time = max(self.place + (1 if action else -1), 0), self.time + 1
        return np.float32([self.place]), -1.0, self.place == 8, self.time == self.max_steps, {}


def test_a_very_short_run_is_not_spent_on_warming_up():
    run = full_run(env=Hallway, num_envs=1, steps=2000)
    assert run.summary["updates"] == 0.9 * 2000 * 10 // 64
    assert run.summary["evaluation"]["return_mean"] == -8
    start_value = run.agent.q_values(np.float32([[0]])).max()
    assert start_value == pytest.approx(-sum(0.99**step for step in range(8)), abs=0.5)


def test_the_gold_is_found_despite_every_habit():
    habits = {"toll": 0.02, "copper": 0.05, "static": 6, "clock": True}
    units = {"reward_unit": 1000, "observation_unit": 0.001}
    settings = {"learner.replay_ratio": 3, "num_envs": 64}
    run = full_run(env=lambda: Mine(**habits, **units), steps=150_000, **settings)
    assert run.summary["evaluation"]["success_rate"] > 0.9


@pytest.mark.parametrize(
    "arguments",
    [
        "domain=gym domain.id=x",
        "domain=minigrid",
        "domain=minatar",
        "domain=atari",
        "options=repeat",
    ],
)
def test_every_outside_domain_learns_alike(arguments):
    ours, rooms = (
        fresh_config(from_arguments([*words.split(), "steps=1e6"])).model_dump(
            exclude={"domain", "gamma", "memory", "evaluation", "checkpoint_every"}
        )
        for words in (arguments, "domain=rooms")
    )
    assert ours == rooms
    assert [ours[key] for key in ("behaviour", "discover", "num_envs")] == [
        "excursions",
        "novelty",
        256,
    ]


@pytest.mark.parametrize("domain", ["pinball", "cliffwalk", "rooms", "minigrid"])
def test_the_papers_agent_has_no_aid(domain):
    config = fresh_config(from_arguments([f"domain={domain}", "agent=paper"]))
    learner = config.learner
    assert (config.behaviour, learner.optimiser, config.network.gap_scale) == ("paper", "adam", 1)
    aids = [config.all_options, config.discover, config.temperature, config.memory, config.scouts]
    aids += [learner.balance, learner.successes, learner.uncorrected, learner.cap_values]
    assert not any([*aids, learner.recency, config.network.waves])


def test_the_defaults_step_aside_for_stochastic_options(caplog):
    tiny_run(domain="chain", agent="general", options=leans(), steps=80)
    assert "discover=novelty is turned off: it needs the task's own actions" in caplog.text


@pytest.mark.parametrize(("given", "used"), [({}, 1), ({"network.gap_scale": 5}, 5)])
def test_a_given_gap_scale_is_kept_even_if_it_is_the_default(given, used):
    run = tiny_run(
        domain={"name": "gym", "id": "Pendulum-v1", "action_levels": 3}, steps=80, **given
    )
    assert f"gap_scale: {used}.0" in (run.directory / "config.yaml").read_text()


@pytest.mark.parametrize(
    ("arguments", "key", "value"),
    [
        ("domain=rooms temperature={start:0.2,end:0}", "temperature.fraction", 1),
        ("domain=rooms temperature.start=0.2", "temperature.fraction", 0.7),
        ("domain=rooms learner.uncorrected={start:0.2,end:0}", "learner.uncorrected.fraction", 1),
        ("domain=rooms steps=2e6 buffer.capacity=600", "num_envs", 75),
        ("domain=minatar network.body._target_=torch.nn.Flatten", "domain.observe_as", "codes"),
    ],
)
def test_the_defaults_leave_given_settings_their_meaning(arguments, key, value):
    assert attrgetter(key)(fresh_config(from_arguments(arguments.split()))) == value


def test_a_run_from_before_agents_resumes_by_a_command_that_now_names_one():
    saved = fresh_config({"agent": "paper"}).model_copy(update={"agent": None})
    assert continued_config(saved, {"agent": "pinball"}, []) == saved


def test_the_suite_runs_and_keeps_what_is_done(capsys):
    for trains in (True, False):
        suite(["--quick", "--jobs", "1"])
        printed = capsys.readouterr().out
        assert ("1.json" in printed) == trains
        assert "T-maze 40" in printed


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("domain=rooms", {"network.hidden": [64, 64], "network.frequency": 2.26}),
        ("domain=rooms history=true", {"network.hidden": [128, 128]}),
        (
            "domain=rooms network.hidden=[9]",
            {"network.hidden": [9], "learner.learning_rate": 0.005},
        ),
        ("domain=rooms discover=eigen", {"network.hidden": [128, 128], "network.frequency": 4}),
        ("domain=pinball", {"network.hidden": [128, 128], "network.frequency": 2}),
        (
            "+experiment=room agent=general domain.kwargs.kind=image steps=1e6",
            {"learner.replay_ratio": 1},
        ),
    ],
)
def test_settings_follow_from_the_spaces(arguments, expected):
    given = Composer().compose(arguments.split()).given
    config = fresh_config(given)
    fitted = fresh_config(given, describe(build_problem(config, {}), config))
    assert {key: attrgetter(key)(fitted) for key in expected} == expected


def test_a_run_takes_the_shape_of_the_network_that_it_starts_from():
    first = tiny_run(domain="rooms", steps=80, **{"network.waves": 3})
    second = full_run(domain="rooms", steps=16, init=str(first.directory))
    np.testing.assert_array_equal(*(run.agent.q_values([14]) for run in (first, second)))


def test_first_episodes_are_cut_apart_and_count_in_no_return():
    with training("domain=rooms domain.layout=twenty_five num_envs=8 domain.time_limit=20") as made:
        loop, _ = made
        train_until(loop, 8 * 45)
        tally = loop.collector.tally
    assert len(set(tally.episode_length)) == 8
    assert tally.totals["length"] == 20 * tally.totals["episodes"] > 0


def test_the_novelty_option_seeks_a_rare_prize_and_not_a_common_one():
    def paid(chance):
        env = countdown(pay=lambda self, _: not self.left and self.np_random.random() < chance)
        sizes = {"learner.batch_size": 64, "learner.replay_ratio": 4}  # the option is seldom used
        logged = curves(tiny_run(env=env, steps=3000, **sizes).directory)
        return max(value for _, value in logged["learner/novelty_mean_value"])

    # Four states are soon no news, so nearly all of the value is the prize's.
    assert paid(0.1) > 3 * paid(1) > 0


@pytest.mark.parametrize("reward", [0.1, 0.05, 0.125, -0.3])
def test_a_reward_that_every_episode_has_is_no_prize(reward):
    with training("domain=rooms steps=800") as (loop, _):
        successes, count = loop.collector.successes, loop.collector.env.size
        train_until(loop, 3 * count)
        ends = np.ones(count, bool)
        successes.forget_episodes(np.arange(count))
        successes.observe(
            StepResult(np.full(count, reward), ends, ~ends), ends.astype(int), ~ends, 0.0
        )
    assert successes.prizes(np.float32([reward, reward + 1e-4])).tolist() == [False, True]


def test_many_dimensions_leave_the_papers_update_alone():
    env = countdown(action_space=gym.spaces.Box(-1, 1, (9,)), pay=lambda _, action: action[0])
    assert (
        "uncorrected: 0.0"
        in (tiny_run(env=env, steps=80, all_options=False).directory / "config.yaml").read_text()
    )


def test_a_resumed_option_goes_on_learning_though_it_once_earned_updates_faster(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(Novelty, "others_steps", 1.0)
        settings = {"env": lambda: Mine(copper=0.05), "run_dir": "run"}
        tiny_run(**settings)
    update, calls = Novelty.update, []
    monkeypatch.setattr(Novelty, "update", lambda *given: calls.append(1) or update(*given))
    monkeypatch.setattr("qbeta_torch.discovery.excursions.Excursions.scout_share", lambda *_: 1)
    tiny_run(**settings, steps=1760, resume=True)
    assert len(calls) >= 3

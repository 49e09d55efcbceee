"""Short runs that must reach known values. benchmarks/results.py has the full-length ones."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from helpers import OneState, full_run

from examples.small_envs import VIEWS, Lean, Room, leans, pumps
from qbeta_torch import InputError, Option, evaluate, solve

LIGHT = {"learner.replay_ratio": 3, "learner.batch_size": 128, "num_envs": 32, "discover": None}
WIDE = LIGHT | {"learner.batch_size": 256, "num_envs": 64}
QUICK = {"learner.learning_rate": 0.004, "evaluation.final_episodes": 200}
CHAIN = QUICK | {"domain": "chain", "steps": 60_000}
NOISY_CHAIN = CHAIN | {
    "steps": 120_000,
    "learner.learning_rate": 0.002,
    "num_envs": 128,
    "epsilon_opt": 0.4,
}
STATES = np.arange(19)


def chain_error(agent, head=None, **truth):
    errors = agent.q_values(STATES, beta=head) - solve(domain="chain", **truth).q_values
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("all_options", [False, True])
@pytest.mark.parametrize(("beta", "zeta"), [(0.1, 1), (1, 0.1)])
def test_q_beta_is_learned_whatever_zeta_is(beta, zeta, all_options):
    run = full_run(**CHAIN, beta=beta, zeta=zeta, all_options=all_options)
    assert chain_error(run.agent, beta=beta) < 0.02
    assert run.summary["exact"]["rms_error"] == pytest.approx(chain_error(run.agent, beta=beta))


@pytest.mark.parametrize(
    ("algorithm", "learned"), [("onpolicy_plain", 0.1), ("offpolicy_plain", 1)]
)
def test_the_plain_return_learns_the_terminations_it_behaves_with(algorithm, learned):
    agent = full_run(**CHAIN, algorithm=algorithm, beta=0.1, zeta=1).agent
    assert chain_error(agent, beta=learned) < 0.03
    assert chain_error(agent, beta=1.1 - learned) > 0.3


def test_each_extra_beta_has_its_own_values():
    agent = full_run(**CHAIN, beta=0.1, extra_betas=[0.5, 0.8, 1]).agent
    assert max(chain_error(agent, head=beta, beta=beta) for beta in (0.1, 0.5, 0.8, 1)) < 0.02


@pytest.mark.parametrize("all_options", [True, False])
def test_wider_gaps_move_no_value(all_options):
    settings = CHAIN | {"network.gap_scale": 3, "all_options": all_options, "epsilon_opt": 0}
    assert chain_error(full_run(**settings, beta=0.5).agent, beta=0.5) < 0.02


def test_wider_gaps_are_refused_with_action_masks():
    with pytest.raises(InputError, match="action masks"):
        full_run(domain="taxi", network={"gap_scale": 2})


def stop_on_the_left(observations):
    return np.where(observations < 9, 1.0, 0.1)


@pytest.mark.parametrize(
    "beta",
    [[0.1, 1], {"start": 1, "end": 0.2, "fraction": 0.3}, stop_on_the_left],
    ids=["each", "schedule", "state"],
)
def test_other_forms_of_beta(beta):
    assert chain_error(full_run(**CHAIN, beta=beta, zeta=[0.5, 0.1]).agent, beta=beta) < 0.02


@pytest.mark.parametrize(("all_options", "noise_learned"), [(True, 0), (False, 0.4)])
def test_all_options_learns_the_noise_free_values(all_options, noise_learned):
    agent = full_run(**NOISY_CHAIN, beta=0.1, all_options=all_options).agent
    assert chain_error(agent, beta=0.1, epsilon_opt=noise_learned) < 0.025
    assert chain_error(agent, beta=0.1, epsilon_opt=0.4 - noise_learned) > 0.05


class Unreported(Lean):
    action_probabilities = Option.action_probabilities


@pytest.mark.parametrize("options", [leans(), [Lean(0), Unreported(1)]], ids=["known", "unknown"])
def test_all_options_with_stochastic_policies(options):
    agent = full_run(**NOISY_CHAIN, options=options, beta=0.1, all_options=True).agent
    assert chain_error(agent, options=leans(), beta=0.1) < 0.03


@pytest.mark.parametrize(
    ("terminates", "reward", "value"),
    [(False, 1, 10), (True, 1, 1), (False, 1e6, 1e7), (True, -1e-6, -1e-6)],
)
def test_a_time_limit_is_not_a_termination_in_any_units(terminates, reward, value):
    env = partial(OneState, terminates, reward)
    agent = full_run(**WIDE, env=env, gamma=0.9, steps=20_000, **{"domain.time_limit": 3}).agent
    assert agent.q_values([0.0])[0] == pytest.approx([value] * 2, rel=0.03)


class FromTheMiddle(Option):
    deterministic = True

    def can_start(self, observation):
        return observation == 9

    def act(self, observation, rng):
        return 1


def test_an_option_is_learned_where_it_goes_on_but_cannot_start():
    agent = full_run(**CHAIN, options=["actions", FromTheMiddle()], beta=0, zeta=1).agent
    assert agent.q_values(9)[0, 2] == pytest.approx(0.99**9, abs=0.02)


def test_cliffwalk_reaches_the_optimum_and_predicts_its_return():
    run = full_run(**QUICK, domain="cliffwalk", beta=0.5, steps=120_000)
    assert run.summary["exact"]["policy_value"] > 0.97 * 7.982
    realised = evaluate(run.directory, episodes=5000)["discounted_return_mean"]
    assert realised == pytest.approx(run.summary["exact"]["policy_value"], abs=0.15)
    assert run.agent.q_values(55).max() == pytest.approx(realised, rel=0.05)


def test_pinball_beats_options_run_to_their_end():
    evaluation = full_run(beta=0.5, steps=500_000).summary["evaluation"]
    assert evaluation["terminated_fraction"] >= 0.98
    assert evaluation["length_mean"] < 142


@pytest.mark.parametrize("kind", [kind for kind in VIEWS if kind != "image"])
def test_every_kind_of_observation(kind):
    """The best mean return is −3.33, and a random walk gets under −15."""
    domain = {"kwargs": {"kind": kind}, "time_limit": 25}
    steps = 60_000 if kind == "discrete" else 24_000  # with 600 states and nothing to share
    run = full_run(**QUICK, **WIDE, env=Room, domain=domain, steps=steps)
    assert run.summary["evaluation"]["return_mean"] > -4.5


class LitCorner(gym.Env):
    """Pays 1 for naming the corner that is lit. A room takes a CNN too long for a test."""

    observation_space = gym.spaces.Box(0, 255, (12, 12, 3), np.uint8)
    action_space = gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.corner = self.np_random.integers(4)
        self.image = self.np_random.integers(100, size=(12, 12, 3), dtype=np.uint8)
        row, column = 6 * np.array(divmod(self.corner, 2))
        self.image[row : row + 6, column : column + 6, 1] += 100
        return self.image, {}

    def step(self, action):
        return self.image, float(action == self.corner), True, False, {}


def test_images():
    assert full_run(**LIGHT, env=LitCorner, steps=6000).summary["evaluation"]["return_mean"] > 0.95


def test_capping_ends_runaway_values():
    """Without the cap, this run ends with values near 50. No return exceeds 10."""
    settings = {"domain": "cliffwalk", "steps": 100_000, "extra_betas": [0, 0.5]}
    exact = solve(domain="cliffwalk")  # other values mean nothing
    values = full_run(**settings).agent.q_values(exact.observations)[exact.can_start]
    assert 9.5 < values.max() < 10.5


def test_continuous_actions_through_own_options():
    domain = {"name": "gym", "id": "MountainCarContinuous-v0"}
    run = full_run(domain=domain, options=pumps(), zeta=0.05, steps=60_000, **LIGHT)
    assert run.summary["evaluation"]["return_mean"] > 85

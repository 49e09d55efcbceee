"""Scouts give way while the agent's gains rise, and only then."""

import numpy as np
import pytest
from helpers import curves, full_run

from qbeta_torch.discovery.payoff import LEAST_SHARE, Payoff


def shares(own, scouts):
    """Episodes of one step, in three environments of the agent's and a scout's."""
    payoff, found = Payoff(4), []
    for progress in np.arange(1000) / 1000:
        payoff.note_scouts(np.array([0]), True)
        payoff.observe(np.array([scouts(progress), *[own(progress)] * 3]), np.ones(4, bool))
        found.append(payoff.share(progress))
    return np.array(found)


@pytest.mark.parametrize(
    ("own", "scouts", "share"),
    [
        (lambda t: t, lambda t: 0, LEAST_SHARE),
        (lambda t: t, lambda t: t / 2, 0.5),
        (lambda t: t, lambda t: 5, 1),
        (lambda t: t - 2, lambda t: -9, 1),  # to spare a cost may be to give up
    ],
)
def test_scouts_get_the_share_that_they_gain(own, scouts, share):
    assert shares(own, scouts)[50:] == pytest.approx(share)


@pytest.mark.parametrize("creep", [0, 0.05])
@pytest.mark.parametrize(("settled", "patient", "searching"), [(20, 45, 70), (200, 295, 320)])
def test_the_search_goes_on_once_the_agent_has_settled_for_a_small_prize(
    settled, patient, searching, creep
):
    found = shares(lambda t: (1000 * t >= settled) * (1 + creep * t), lambda t: 0)
    assert found[settled + 10 : patient] == pytest.approx(LEAST_SHARE)
    assert found[searching:] == pytest.approx(1)


def shares_in_episodes(length, pay):
    """The agent's 32 environments have episodes of `length(t)` steps, and a scout gains nothing."""
    payoff, found, ages = Payoff(33), [], np.arange(33)
    for progress in np.arange(4000) / 4000:
        payoff.note_scouts(np.array([0]), True)
        ages += 1
        finished = ages >= length(progress)
        payoff.observe(pay(finished) * (np.arange(33) > 0), finished)
        ages[finished] = 0
        found.append(payoff.share(progress))
    return np.array(found)


@pytest.mark.parametrize(
    ("length", "pay"),
    [
        (lambda t: 20 * 0.1 ** min(2 * t, 1), lambda finished: 1.0 * finished),
        (lambda t: 2 * 10 ** min(2 * t, 1), lambda finished: np.ones(33)),
    ],
    ids=["shorter ways to one prize", "longer lives at one wage"],
)
def test_either_kind_of_progress_counts_while_it_lasts(length, pay):
    found = shares_in_episodes(length, pay)
    assert found[500:1800] == pytest.approx(LEAST_SHARE)  # earlier, so slow a rise is a stall
    assert found[2600:] == pytest.approx(1)


def test_a_run_that_is_made_longer_is_judged_anew():
    payoff = Payoff(16)

    def share(gain, progress):
        payoff.note_scouts(np.arange(16), True)
        payoff.observe(np.zeros(16), np.ones(16, bool))
        payoff.observe(np.full(16, gain), np.ones(16, bool))
        return payoff.share(progress)

    assert [share(1, 0.9), share(1, 0.1), share(2, 0.2)] == [LEAST_SHARE, 1, LEAST_SHARE]


def test_only_the_search_gives_way_and_given_options_keep_their_rate(monkeypatch):
    def shares_at(payoff):
        monkeypatch.setattr(Payoff, "share", lambda *_: payoff)
        settings = {"domain": "gym", "domain.id": "CartPole-v1", "steps": 20_000, "num_envs": 200}
        settings |= {"epsilon": 0.02, "scouts": 1e-9, "learner.warmup": 10**6}
        logged = curves(full_run(**settings).directory)
        return [
            np.mean([share for step, share in logged[f"exploration/share_{kind}"] if step > 10_000])
            for kind in ("given", "novelty")
        ]

    (given, novelty), (given_after, novelty_after) = shares_at(1.0), shares_at(LEAST_SHARE)
    assert given_after == pytest.approx(given, rel=0.5)
    assert 0 < novelty_after < novelty / 3

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import QUIET, shrink, snapshot

import qbeta_torch
from qbeta_torch import InputError, RunError
from qbeta_torch.cli import main
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.studies import chain, cliffwalk, grid, pinball, theorems
from qbeta_torch.studies.grid import Runner
from qbeta_torch.studies.plan import NETWORK, ONLINE, Arm, condition, step_sizes
from qbeta_torch.studies.results import Chosen, Results, over_the_run
from qbeta_torch.studies.study import GRIDS
from qbeta_torch.studies.transfer import ARMS, PRIMITIVE, Transfer
from qbeta_torch.studies.trials import Trials
from qbeta_torch.studies.verdicts import Contrast, Finding, by_claim

IN_TURN = ["hydra/launcher=basic"]
NOISE = np.array([-0.1, 0.1, -0.05, 0.05, 0])


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("name", "claims"), [("cliffwalk", [3, 4]), ("pinball", [2, 5, 7])])
def test_a_study_writes_figures_tables_and_verdicts(monkeypatch, name, claims):
    def keep(arm):
        few = (0, 0.3 if name == "pinball" else 0.5) if arm.condition.learner == ONLINE else ()
        return arm.condition.beta is None or {arm.condition.beta, arm.condition.zeta} <= set(few)

    arms = shrink(monkeypatch, GRIDS[name], keep)
    monkeypatch.setattr(Pinball, "TIME_LIMIT", 50)  # which is most of an untrained run's time
    study = qbeta_torch.study(name, quick=True, progress=False, hydra=IN_TURN)
    assert list(study.verdicts) == claims
    assert "quick form" in study.text
    assert len(study.figures) == 3
    assert all(path.stat().st_size > 10_000 for path in study.figures)
    curves = rows_of(study.directory / "curves.csv")
    kinds = [(row["clock"], row["tuned_for"]) for row in curves]
    assert kinds.count(("episodes", "over_the_run")) == len(arms) * 2 * 20
    assert len(rows_of(study.directory / "verdicts.csv")) == len(study.findings)


def test_a_restart_runs_only_what_is_missing(monkeypatch, capsys):
    shrink(monkeypatch, chain, lambda arm: arm.condition.beta == 1 and arm.condition.zeta < 0.8)
    monkeypatch.setattr(chain, "charts", list)
    command = ["study", "name=chain", "quick=true", "network=false", "run_dir=s", *IN_TURN]
    online = Trials.online

    def faulty(trials, *arguments):
        if (trials._config.algorithm, trials._config.zeta) == ("qbeta", 0.5):
            raise RunError("It broke.")
        return online(trials, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Trials, "online", faulty)
        assert main(command) == 1
    assert "1 of 4 conditions did not finish" in capsys.readouterr().err
    kept = snapshot("s/batches")
    assert main(command) == 0
    assert "1 of 4 conditions to run" in capsys.readouterr().out
    assert kept.items() < snapshot("s/batches").items()

    verdicts = Path("s/verdicts.csv").read_bytes()
    next(iter(kept)).write_text("{")
    assert main(command) == 0
    assert "1 of 4 conditions to run" in capsys.readouterr().out
    assert Path("s/verdicts.csv").read_bytes() == verdicts


@pytest.mark.parametrize(("lower_is_better", "chosen"), [(True, 0.3), (False, 0.01)])
def test_step_sizes_are_chosen_on_other_seeds(tmp_path, lower_is_better, chosen):
    arm = Arm(
        "chain", condition(ONLINE, "qbeta", 0.5, 0.5), step_sizes(0.01, 0.3), {"steps": 2000}, 3, 2
    )
    outcome = Runner(tmp_path, lower_is_better).outcome(arm)
    assert outcome["steps", over_the_run].candidate == {"step_size": chosen}
    batches = [json.loads(path.read_text()) for path in tmp_path.glob("*.json")]
    assert sorted(batch["seeds"] for batch in batches) == [[0, 1, 2], [100, 101], [100, 101]]


def test_runs_from_other_source_code_are_not_reused(tmp_path, monkeypatch):
    arm = Arm("chain", condition(ONLINE, "qbeta", 0.5, 0.5), step_sizes(0.1), {"steps": 100}, 1, 0)
    Runner(tmp_path, True).outcome(arm)
    assert Runner(tmp_path, True).has_finished(arm)
    monkeypatch.setattr(grid, "SOURCES", grid.SOURCES[1:])
    assert not Runner(tmp_path, True).has_finished(arm)


def test_a_network_trial_is_the_run_that_train_makes():
    arm = Arm(
        "chain", condition(NETWORK, "qbeta", 0.8, 0.5), step_sizes(0.01), {"steps": 3200}, 1, 0
    )
    table = Trials(arm.config(arm.candidates[0], 0)).network(4, 3200)
    settings = {"beta": 0.8, "zeta": 0.5, "all_options": False, "learner.learning_rate": 0.01}
    summary = qbeta_torch.train(domain="chain", seed=4, steps=3200, **settings, **QUIET).summary
    assert table[-1, :3].tolist() == [summary[key] for key in ("steps", "decisions", "episodes")]
    assert table[-1, -1] == pytest.approx(summary["exact"]["rms_error"])


@pytest.mark.parametrize(
    ("means", "verdict"),
    [
        ([1, 1], "holds"),
        ([1, None], "holds"),
        ([1, 0], "partly"),
        ([1, 1, -1], "partly"),
        ([1, -1], "does not"),
        ([0], "unclear"),
        ([0, -1], "does not"),
        ([None], "not testable"),
    ],
)
def test_the_rule_for_verdicts(means, verdict):
    contrasts = [Contrast("", None if mean is None else mean + NOISE) for mean in means]
    assert Finding(1, "", "", "", "steps", contrasts).verdict() == verdict


def test_level_needs_the_whole_interval_within_bounds():
    outcomes = [Contrast("", mean + NOISE, (-1, 1)).outcome() for mean in (0, 1, 2, -2)]
    assert outcomes == ["for", "unclear", "against", "against"]
    assert Contrast("", 0.08 + NOISE, (0, math.inf), strict=True).outcome() == "against"


def invented(subject, value, pace=lambda condition: 1):
    """Results that are `value(condition, share of the run)`, plus a little by seed."""
    share = np.linspace(0, 1, 21)

    def runs(condition):
        ticks = np.outer(share, [1, pace(condition), 1, 1]) * 1000
        curve = np.broadcast_to(value(condition, share), share.shape)
        return [np.column_stack([ticks, curve + noise / 100]) for noise in NOISE]

    conditions = [arm.condition for arm in subject.arms(False)]
    clocks = [("steps", over_the_run), ("long", over_the_run)]
    return Results({c: dict.fromkeys(clocks, Chosen({}, runs(c), 1000)) for c in conditions})


def chain_as_claimed(condition, share):
    if condition.algorithm == "qbeta":
        return condition.zeta * (share < 0.5)
    return 2 - condition.zeta - 0.05 * (condition.zeta == condition.beta)


def cliffwalk_as_claimed(condition, share):
    return 10 + condition.beta if condition.algorithm == "qbeta" else 0


def pinball_as_claimed(condition, share):
    if condition.beta is None:
        return 80 if condition.learner == NETWORK else 100
    early = 300 if condition.beta in (0, 1) else 200
    return np.where(share < 0.5, early, 100 - condition.beta) + 50 * condition.zeta


@pytest.mark.parametrize(
    ("subject", "value"),
    [(chain, chain_as_claimed), (cliffwalk, cliffwalk_as_claimed), (pinball, pinball_as_claimed)],
)
def test_claims_hold_on_results_made_to_fit_them_and_fail_on_their_mirror(subject, value):
    def verdicts(results):
        found = [
            each for each in subject.findings(results, True) if each.clock in ("steps", "long")
        ]
        return {each.statement: each.verdict() for each in found if "network" not in each.where}

    assert set(verdicts(invented(subject, value)).values()) == {"holds"}
    mirror = (lambda v: 1e4 / v) if subject is pinball else (lambda v: 1000 - v)
    mirrored = verdicts(invented(subject, lambda *at: mirror(value(*at))))
    # Being far above the plateau, or level, is as true in the mirror.
    unmoved = [statement for statement, verdict in mirrored.items() if verdict != "does not"]
    assert len(unmoved) == (subject is not chain)


def test_conditions_with_too_little_of_a_clock_in_common_are_not_compared():
    results = invented(
        chain, chain_as_claimed, pace=lambda condition: 100 if condition.zeta == 1 else 1
    )
    slow, middle, fast = (condition(NETWORK, "qbeta", 0.5, zeta) for zeta in (0.1, 0.5, 1))
    assert results.curves([slow, middle], "decisions")
    assert results.curves([slow, fast], "decisions") is None


def test_the_theorems_hold_and_the_controls_fail():
    rows = [finding.row() for finding in theorems.findings(problems=15)]
    assert [row["verdict"] for row in rows] == ["holds"] * 4 + ["does not"] * 2
    assert by_claim(rows) == {6: "holds"}


@pytest.mark.parametrize(
    ("layout", "algorithm", "values"),
    [
        ("border", "qbeta", [7.982, 8.749, 9.135]),
        ("border", "offpolicy_plain", [7.375, 8.669, 9.135]),
        ("switchback", "onpolicy_plain", [6.339, 7.337, 7.778]),
        ("switchback", "offpolicy_plain", [6.640, 6.640, 6.640]),
    ],
)
def test_cliffwalks_limits(layout, algorithm, values):
    limits = [cliffwalk.limit(layout, algorithm, beta) for beta in (0.5, 0.8, 1.0)]
    assert limits == pytest.approx(values, abs=5e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "chian"}, "Did you mean chain"),
        ({"name": "chain", "hydra": ["seed=1"]}, "expected a list"),
        ({"name": "chain", "run_dir": "file"}, "Cannot use run_dir"),
    ],
)
def test_bad_input(settings, message):
    Path("file").touch()
    with pytest.raises(InputError, match=message):
        qbeta_torch.study(**settings)


def test_the_transfer_study_judges_by_the_tuned_step_size_and_charges_discovery(tmp_path):
    """At one step size, options solve a goal in 2,000 steps and actions in 4,000."""
    study = Transfer(tmp_path, quick=True)
    for seed in (100, 0, 1):
        curves = {name: np.zeros((4, 3, 100)) for name in ARMS}
        for name, curve in curves.items():
            curve[:, 1, 19 if name == PRIMITIVE else 9 :] = 1
            curve[:, 2] = seed != 100  # better on the reported seeds, which must not count
        study._path(seed).parent.mkdir(parents=True)
        study._path(seed).write_text(json.dumps({k: v.tolist() for k, v in curves.items()}))
    effects = {each.claim: each.contrasts[0].values.tolist() for each in study.findings()}
    assert (effects[1], effects[2]) == ([2000] * 2, [2000 - 25_600 / 4] * 2)


def test_a_seed_of_the_transfer_study_learns_a_goal_with_no_notice(tmp_path, caplog):
    study = Transfer(tmp_path, quick=True)
    study._goals, study._discovery_steps = 1, 2048
    study._run(0)
    curves = json.loads(study._path(0).read_text())
    assert list(curves) == list(ARMS)
    assert np.max(curves[PRIMITIVE]) == pytest.approx(1)
    assert caplog.messages == []


def test_a_claim_that_was_tested_without_a_clear_result_is_unclear():
    rows = [{"claim": 1, "verdict": "unclear"}, {"claim": 2, "verdict": "not testable"}]
    assert by_claim(rows) == {1: "unclear", 2: "not testable"}

"""Sweeps through each launcher, and reports on them."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ROOT,
    TINY,
    as_arguments,
    assert_same_run,
    curves,
    snapshot,
    tiny_run,
)
from hydra.core.global_hydra import GlobalHydra

import qbeta_torch
from qbeta_torch import InputError
from qbeta_torch.cli import main
from qbeta_torch.reports.intervals import over_seeds
from qbeta_torch.reports.tables import markdown_table, write_csv

SIGNALLING = "domain.factory._target_=helpers.Signalling"
JOBLIB = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]


@pytest.mark.parametrize("launcher", [[], JOBLIB], ids=["basic", "joblib"])
def test_a_sweep_equals_single_runs_wherever_it_is_started(launcher, monkeypatch):
    """joblib reuses its workers, which stay in the folder of the first sweep."""
    settings = {"domain": "chain", "steps": 400}
    alone = [tiny_run(**settings, seed=seed).directory.resolve() for seed in (1, 2)]
    arguments = ["seed=1,2", "run_dir=größe=1", *launcher, *as_arguments(TINY | settings)]
    for name in ("first", "second"):
        Path(name).mkdir()
        monkeypatch.chdir(name)
        assert main(["train", "-m", *arguments]) == 0
        assert [path.name for path in Path().iterdir()] == ["größe=1"]
        assert_same_run("größe=1/0_seed=1", alone[0])
        assert_same_run("größe=1/1_seed=2", alone[1])


def test_a_killed_job_does_not_lose_the_others(capsys):
    arguments = [SIGNALLING, "domain.kwargs.name=SIGKILL,null", "run_dir=s", *as_arguments(TINY)]
    assert main(["train", "-m", *arguments, *JOBLIB]) == 1
    assert "1 of 2 runs did not finish: s/0_" in capsys.readouterr().err
    assert Path("s/1_domain.kwargs.name=null/summary.json").exists()


def test_a_requeued_job_resumes(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(ROOT), str(ROOT / "tests")]))
    arguments = [SIGNALLING, "domain.kwargs.name=SIGUSR2", "run_dir=ß=1", *as_arguments(TINY)]
    assert main(["train", "-m", *arguments, "hydra/launcher=submitit_local"]) == 0
    assert list(Path("ß=1").rglob("*.err"))
    assert not list(Path("ß=1").rglob("*.pkl"))
    assert Path("ß=1/0/train.log").read_text("utf-8").count("Training on") == 2
    factory = {"_target_": "helpers.Signalling"}
    whole = tiny_run(domain={"factory": factory, "kwargs": {"name": "SIGUSR2"}})
    assert_same_run("ß=1/0", whole.directory)


def test_one_failing_job_does_not_lose_the_others(capsys):
    arguments = ["domain=cliffwalk", "domain.layout=missing.txt,border", "run_dir=s"]
    assert main(["train", "-m", *arguments, *as_arguments(TINY)]) == 1
    assert "1 of 2 runs did not finish" in capsys.readouterr().err
    assert Path("s/1_domain.layout=border/summary.json").exists()


def test_a_sweep_whose_jobs_are_refused_fails():
    sweep = [
        "train",
        "-m",
        "domain=chain",
        "seed=1,2",
        "run_dir=s",
        *as_arguments(TINY | {"steps": 8}),
    ]
    assert main(sweep) == 0
    assert main([*sweep, "resume=true"]) == 0
    assert main([*sweep, "resume=true", "gamma=0.5"]) == 1


@pytest.mark.parametrize(
    ("domain", "word"),
    [("chain", "gamma=0.5"), ("rooms", "temperature=0.0"), ("rooms", "network.frequency=1.0")],
)
def test_a_resumed_sweep_whose_runs_would_differ_stops(domain, word, capsys):
    sweep = ["train", "-m", f"domain={domain}", "seed=1,2", "run_dir=s", "resume=true"]
    sweep += as_arguments(TINY | {"steps": 16})
    assert main([*sweep, word]) == 0
    Path("s/1_seed=2").rename("first")
    before = snapshot("s")
    assert main(sweep) == 2
    assert f"would differ from s/0_seed=1, which has {word}.\n" in capsys.readouterr().err
    assert snapshot("s") == before
    assert main([*sweep, word]) == 0
    assert_same_run("first", "s/1_seed=2")


STARTS_HYDRA_EACH_TIME = """
def make():
    with hydra.initialize(version_base="1.3"):
        return helpers.OneState(True, hydra.compose(overrides=["+reward=3"]).reward)
"""
STARTS_HYDRA_ONCE = """
hydra.initialize(version_base="1.3")
def make():
    return helpers.OneState(True, hydra.compose(overrides=["+reward=3"]).reward)
"""


@pytest.mark.parametrize(
    "source", [STARTS_HYDRA_EACH_TIME, STARTS_HYDRA_ONCE], ids=["each", "once"]
)
def test_an_environment_may_be_a_hydra_application(source, request):
    request.addfinalizer(lambda: GlobalHydra.instance().clear())
    Path("composed.py").write_text("import helpers, hydra" + source)
    few = {"steps": 2, "num_envs": 2, "evaluation.final_episodes": 1}  # each starts a Hydra
    words = ["domain.factory._target_=composed.make", "seed=1,2", "run_dir=s"]
    assert main(["train", "-m", *words, *as_arguments(TINY | few)]) == 0
    assert [group["return"] for group in qbeta_torch.report("s").groups] == [3]


def test_runs_with_python_objects_are_grouped_by_their_folders():
    for chance in (0.1, 1.0):
        beta = lambda observations, chance=chance: np.full(len(observations), chance)  # noqa: E731
        tiny_run(domain="chain", beta=beta, steps=80, run_dir=f"s/{chance}/first")
    report = qbeta_torch.report("s")
    assert [group["folder"] for group in report.groups] == ["0.1", "1.0"]
    assert "by name only" in report.text


@pytest.fixture(scope="module")
def finished_sweep(tmp_path_factory):
    root = tmp_path_factory.mktemp("sweep")
    settings = as_arguments(TINY | {"evaluation.every": 400, "run_dir": root})
    assert main(["train", "-m", "domain=chain", "beta=0.1,1", "seed=0,1,2", *settings]) == 0
    return root


@pytest.fixture
def sweep(finished_sweep):
    return Path(shutil.copytree(finished_sweep, "sweep"))


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_report_groups_by_the_keys_that_differ(sweep):
    report = qbeta_torch.report(sweep, clock="decisions")
    assert [(group["beta"], group["seeds"]) for group in report.groups] == [(0.1, 3), (1, 3)]
    summaries = [json.loads(path.read_text()) for path in sweep.glob("*beta=1,*/summary.json")]
    errors, group = [summary["exact"]["rms_error"] for summary in summaries], report.groups[1]
    assert group["rms_error"] == pytest.approx(np.mean(errors))
    reach = 4.302653 * np.std(errors, ddof=1) / 3**0.5  # Student's, for three seeds
    bounds = [group["rms_error_low"], group["rms_error_high"]]
    assert bounds == pytest.approx(np.mean(errors) + np.array([-reach, reach]))
    assert report.figure.stat().st_size > 10_000
    assert not report.left_out

    name = "4_beta=1,seed=1"
    rows = [row for row in rows_of(report.directory / "curves.csv") if row["run"] == name]
    logged = curves(sweep / name)
    assert [(int(row["step"]), float(row["value"])) for row in rows] == logged["exact/rms_error"]
    assert int(rows[-1]["decision"]) == logged["train/decisions"][-1][1]


def test_a_report_names_every_run_that_it_leaves_out(sweep, capsys):
    shutil.rmtree(sweep / "0_beta=0.1,seed=0")
    (sweep / "1_beta=0.1,seed=1/summary.json").unlink()
    (sweep / "3_beta=1,seed=0/summary.json").write_text("{")
    shutil.copytree(sweep / "4_beta=1,seed=1", sweep / "copy")
    assert main(["report", f"runs={sweep}"]) == 0
    printed = capsys.readouterr().out
    for words in ("seed=0 (never started", "seed=1 (unfinished", "damaged", "copy (repeats"):
        assert words in printed
    assert [row["seeds"] for row in rows_of(sweep / "report/summary.csv")] == ["1", "2"]
    assert len(rows_of(sweep / "report/runs.csv")) == 7


def test_more_seeds_train_only_the_new_runs(sweep):
    before = {path: path.stat().st_mtime_ns for path in sweep.glob("*/summary.json")}
    settings = as_arguments(TINY | {"evaluation.every": 400, "run_dir": sweep, "resume": "true"})
    assert main(["train", "-m", "domain=chain", "beta=0.1,1", "seed=range(4)", *settings]) == 0
    assert {path: path.stat().st_mtime_ns for path in before} == before
    report = qbeta_torch.report(sweep)
    assert ([group["seeds"] for group in report.groups], report.left_out) == ([4, 4], {})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["hydra/launcher=jobilb"], "Did you mean joblib"),
        (["hydra.launcher.n_jobs=2"], "needs a launcher"),
        (["hydra/launcher=joblib", "hydra.launcher.njobs=2"], "has no key hydra.launcher.njobs"),
    ],
)
def test_a_refused_launch_leaves_the_folder_as_it_was(sweep, capsys, words, message):
    before = snapshot(sweep)
    assert main(["train", "-m", "domain=chain", "seed=7,8", f"run_dir={sweep}", *words]) == 2
    assert message in capsys.readouterr().err
    assert snapshot(sweep) == before


def test_a_report_shows_a_key_that_only_missing_runs_vary(sweep):
    for path in sweep.glob("*beta=1,*"):
        shutil.rmtree(path)
    assert "| beta | seeds |" in qbeta_torch.report(sweep).text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"runs": "nowhere"}, "not a folder"),
        ({"runs": "sweep/0_beta=0.1,seed=0/checkpoints"}, "holds no runs"),
        ({"runs": "sweep", "metric": "eval/lenght"}, "Did you mean eval/length"),
        ({"runs": "sweep", "clock": "hours"}, "Expected steps"),
    ],
)
def test_a_report_refuses_bad_input(sweep, settings, message):
    with pytest.raises(InputError, match=message):
        qbeta_torch.report(**settings)


def test_an_interval_is_that_of_the_mean():
    values = np.random.default_rng(0).normal(5, 2, 400)
    mean, low, high = over_seeds(values)
    half = 1.96 * values.std() / 20
    assert [mean - low, high - mean] == pytest.approx([half, half], rel=0.1)


def test_intervals_from_five_seeds_hold_the_true_mean_nearly_as_often_as_they_say():
    _, low, high = over_seeds(np.random.default_rng(0).normal(size=(5, 1000)))
    assert np.mean((low < 0) & (high > 0)) > 0.9  # plain percentiles give 0.84


def test_seeds_that_agree_give_exactly_their_value():
    values = np.random.default_rng(0).normal(size=50)
    assert np.array_equal(over_seeds([values] * 3), [values] * 3)


def test_users_text_stays_text(tmp_path):
    rows = [{"name": "=1+1", "other": "a|<b>\n", "number": -1}]
    write_csv(tmp_path / "t.csv", rows)
    assert rows_of("t.csv") == [{"name": "'=1+1", "other": "a|<b>\n", "number": "-1"}]
    assert markdown_table(rows).splitlines()[2] == r"| =1+1 | a\|\<b\>\\n | -1  |"

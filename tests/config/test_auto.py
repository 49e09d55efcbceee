"""Settings are worked out once, from values and the task alone."""

import shutil
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import QUIET, as_arguments, tiny_run

import qbeta_torch
from qbeta_torch import InputError
from qbeta_torch.cli import main
from qbeta_torch.config.auto import Task, resolve
from qbeta_torch.config.composer import Composer
from qbeta_torch.config.defaults import defaults_for, fresh_config, with_defaults
from qbeta_torch.config.settings import flattened, from_arguments, merged, nested
from qbeta_torch.config.sources import CONF, domain_names

SMALL = Task(numbers=4, inputs=4, action_dimensions=1)
CARTPOLE = ["domain=gym", "domain.id=CartPole-v1", "steps=64", "evaluation.final_episodes=1"]


def config_of(words, task=SMALL):
    return fresh_config(from_arguments(words.split()), task)


@pytest.mark.parametrize(
    "words",
    [
        *(f"domain={name}" for name in domain_names() if name != "gym"),
        "domain=rooms steps=1500",
        "domain=rooms agent=paper",
        "domain=minatar network.body._target_=a.b",
        "domain=cartpole domain.factory._target_=a.b",
        "domain=taxi discover=eigen",
        "options=repeat",
    ],
)
def test_stating_any_default_changes_nothing(words):
    given = from_arguments(words.split())
    expected = fresh_config(given, SMALL)
    for key, value in [*flattened(defaults_for(given)), ("agent", "auto")]:
        assert fresh_config(merged(nested([(key, value)]), given), SMALL) == expected, key


def test_resolving_is_pure_and_final():
    settings = with_defaults({"domain": {"name": "rooms"}})
    before = deepcopy(settings)
    resolved = resolve(settings, SMALL)
    assert settings == before
    assert (resolved["network"]["hidden"], resolved["network"]["frequency"]) == ([64, 64], 1.6)
    assert resolve(resolved, Task(has_planes=True, action_dimensions=20)) == resolved


@pytest.mark.parametrize("domain", ["pinball", "rooms"])
def test_a_copy_of_an_agents_file_is_the_same_agent(domain):
    Path("mine/agent").mkdir(parents=True)
    shutil.copy(CONF / "agent/general.yaml", "mine/agent/twin.yaml")
    twin, general = (
        fresh_config(Composer(["mine"]).compose([f"domain={domain}", word]).given, SMALL)
        for word in ("agent=twin", "agent=general")
    )
    assert twin == general


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("", ("excursions", None)),
        ("zeta=null max_segment=null", ("excursions", None)),
        ("zeta=0.2", ("paper", 0.2)),
        ("zeta=0", ("paper", 0)),
        ("behaviour=paper", ("paper", 0.2)),
    ],
)
def test_a_number_for_zeta_selects_the_papers_rule(words, expected):
    config = config_of(f"domain=rooms {words}")
    assert (config.behaviour, config.zeta) == expected


@pytest.mark.parametrize("history", [True, False])
def test_values_are_capped_with_a_history(history):
    assert config_of(f"domain=rooms history={history}").learner.cap_values == history


def test_rules_and_interpolations_see_each_others_values(monkeypatch):
    monkeypatch.setenv("BUDGET", "256000")
    config = config_of("domain=rooms steps=${oc.env:BUDGET} learner.warmup=${num_envs}")
    assert (config.num_envs, config.learner.warmup) == (64, 64)


def test_cfg_job_prints_all_that_the_run_records(capsys):
    words = ["train", *CARTPOLE, *as_arguments(QUIET), "run_dir=run"]
    assert main([*words, "--cfg", "job"]) == 0
    shown = yaml.safe_load(capsys.readouterr().out)
    assert shown["network"]["hidden"] == [64, 64]
    assert main(words) == 0
    assert shown == yaml.safe_load(Path("run/config.yaml").read_text())
    capsys.readouterr()
    assert main(["train", "run_dir=run", "resume=true", "--cfg", "job"]) == 0
    assert shown == yaml.safe_load(capsys.readouterr().out)


def test_cfg_job_says_auto_where_the_task_cannot_be_opened(capsys):
    assert main(["train", "domain=gym", "domain.id=Nowhere-v0", "--cfg", "job"]) == 0
    shown = yaml.safe_load(capsys.readouterr().out)
    assert (shown["network"]["hidden"], shown["learner"]["warmup"]) == ("auto", 1000)


def test_a_resumed_run_takes_auto_for_what_it_worked_out():
    first = tiny_run(domain="rooms", steps=16, behaviour="paper", run_dir="run").summary
    stated = {"agent": "auto", "zeta": None, "network.frequency": "auto", "temperature": "auto"}
    assert qbeta_torch.train(run_dir="run", resume=True, **stated).summary == first
    with pytest.raises(InputError, match=r"zeta=0\.3"):
        qbeta_torch.train(run_dir="run", resume=True, zeta=0.3)


@pytest.mark.parametrize("learned", [{"beta": "learned"}, {"options": [{"learned": 2}]}], ids=str)
def test_learned_parts_have_the_shape_that_is_recorded(learned):
    settings = {"steps": 16, "evaluation.final_episodes": 1} | learned | QUIET
    run = qbeta_torch.train(domain="rooms", **settings)
    loaded = qbeta_torch.load(run.directory)
    np.testing.assert_array_equal(loaded.q_values([14]), run.agent.q_values([14]))

"""Settings are checked before any work starts."""

import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, TINY, as_arguments
from hydra import compose, initialize_config_dir

from qbeta_torch.cli import main
from qbeta_torch.config.composer import with_files
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.settings import from_arguments
from qbeta_torch.config.sources import CONF, domain_names


def config_of(*arguments):
    return fresh_config(with_files(from_arguments(arguments)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("beta=1.5", "beta=1.5 is not accepted. Expected a number from 0 to 1"),
        ("beta=nan", "beta=nan is not accepted"),
        ("beta=true", "beta=True is not accepted"),
        ("beta='0.5'", "Write it without quotes"),
        ("beta=0,5", "decimal comma"),
        ("beta=[0.5,1]", "one for each of the 12 options"),
        ("beta={start:0}", "is not accepted"),
        ("gamma=inf", "gamma=inf is not accepted"),
        ("steps=1.5", "steps=1.5 is not accepted. Expected a whole number"),
        ("steps=-1", "steps=-1 is not accepted"),
        ("seed=", "seed='' is not accepted"),
        ("bta=1", "Unknown key 'bta'. Did you mean beta?"),
        ("+bta=1", "Unknown key 'bta'. Did you mean beta?"),
        ("batch_size=8", "Did you mean learner.batch_size?"),
        ("learner.batchsize=8", "Did you mean learner.batch_size?"),
        ("learner=8", "learner=8 is not accepted"),
        ("~beta", "Expected key=value"),
        ("--beta=1", "Unknown flag"),
        ("domain=pinbal", "Did you mean pinball?"),
        ("domain=gym", "needs exactly one of domain.id"),
        ("domain=gym domain.id=CartPol-v1", "Did you mean: `CartPole`?"),
        ("domain=gym domain.id=CartPole-v1 domain.kwargs.x=1", "unexpected keyword argument 'x'"),
        ("domain=gym domain.id=Pendulum-v1 beta=0.5", "needs beta=1"),
        ("domain.layout=border", "It goes with domain=cliffwalk"),
        ("domain.id=CartPole-v1", "It goes with domain=gym"),
        ("domain.board=missing.cfg", "Cannot read missing.cfg"),
        ("domain.landmarks=[[0.8,0.6],[0.1,0.1]]", "(0.8, 0.6) is inside an obstacle"),
        ("domain.landmarks=[[0.1,0.1]]", "at least two"),
        ("domain=cliffwalk domain.layout=swichback", "Did you mean switchback?"),
        ("domain=chain options=landmarks", "needs domain=pinball"),
        ("options=landmark", "Did you mean landmarks?"),
        ("options=[{_target_:nowhere.Thing}]", "cannot build 'nowhere.Thing'"),
        ("algorithm=qbta", "Did you mean qbeta?"),
        ("algorithm=onpolicy_plain all_options=true", "all_options needs algorithm=qbeta"),
        ("algorithm=offpolicy_plain extra_betas=[0.5]", "extra_betas needs algorithm=qbeta"),
        ("network.hidden=[0]", "network.hidden=[0] is not accepted"),
        ("learner.batch_size=2", "holds no whole window"),
        ("buffer.capacity=10", "buffer.capacity=10 is too small"),
        ("buffer.capacity=1e12 steps=1e12", "memory that this process may use"),
        ("device=gpu", "Expected auto, cpu, cuda"),
        ("device=cuda:99", "device=cuda:99 is not present"),
        ("resume=true", "needs run_dir"),
        ("zeta=${nothing}", "Cannot fill in"),
        ("config=missing.yaml", "Cannot read missing.yaml"),
        ("-m beta=0,2", "beta=2 is not accepted"),
        ("run_dir=deep/er/run domain.board=missing.cfg", "Cannot read missing.cfg"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_behind(arguments, message, capsys):
    assert main(["train", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())


@pytest.mark.parametrize("steps", ["600_000", "6e5", "600000"])
def test_ways_to_write_a_count(steps):
    assert config_of(f"steps={steps}").steps == 600_000


def test_an_override_beats_a_file_which_beats_the_domain():
    Path("mine.yaml").write_text("domain: chain\nbeta: 0.3\nzeta: 0.4\nlearner.window: 2")
    config = config_of("zeta=${beta}", "config=mine.yaml")
    assert (config.target_policy, config.beta, config.zeta) == ("uniform", 0.3, 0.3)
    assert config.learner.window == 2


@pytest.mark.parametrize("name", [name for name in domain_names() if name != "gym"])
def test_every_preset_is_valid(name):
    assert config_of(f"domain={name}").domain.name == name


def test_a_schedule_and_a_function_do_not_mix():
    Path("mine.yaml").write_text("beta: {_target_: m.f, scale: 2}")
    assert config_of("config=mine.yaml", "beta={start:0,end:1}").beta.end == 1
    assert config_of("config=mine.yaml", "beta._target_=m.g").beta == {"_target_": "m.g"}
    assert config_of("beta.start=2", "beta._target_=m.g").beta == {"_target_": "m.g", "start": 2}


def test_a_callers_own_hydra_is_left_in_place():
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config_of("domain=chain")
        assert compose("config").domain.name == "pinball"


@pytest.mark.parametrize("folder", ["with space", "lr=0.1,b=[2]", "β/größe", "~/home", "1e3"])
def test_unusual_paths(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    Path("ü = 1.txt").write_text("S.G")
    arguments = ["domain=cliffwalk", "domain.layout=~/ü = 1.txt", f"run_dir={folder}"]
    assert main(["train", *arguments, *as_arguments(TINY)]) == 0
    assert Path(folder.removeprefix("~/"), "summary.json").exists()
    assert main(["evaluate", f"checkpoint={folder}", "episodes=1"]) == 0


@pytest.mark.parametrize("arguments", [["train", "--help"], ["train", "beta=2"]])
def test_help_and_config_errors_do_not_import_torch(arguments):
    script = (
        f"import sys, qbeta_torch.cli as c; c.main({arguments}); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, capture_output=True)

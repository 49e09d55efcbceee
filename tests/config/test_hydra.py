"""What Hydra's users expect, and the machines that researchers have."""

import json
import multiprocessing
import os
import re
import shlex
import signal
import time
from pathlib import Path

import numba
import psutil
import pytest
import torch
import yaml
from helpers import ROOT, TINY, OneState, Signalling, as_arguments, tiny_run

import qbeta_torch
from qbeta_torch import RunError
from qbeta_torch.cli import main
from qbeta_torch.compiling import jit
from qbeta_torch.config.composer import with_files
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.settings import flattened, from_file, value_at
from qbeta_torch.config.sources import CONF

SMALL = ["domain=chain", *as_arguments(TINY | {"steps": 8})]


def write(name, text, encoding="utf-8"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding)


@pytest.fixture
def shown(capsys):
    def settings(*words):
        assert main(["train", *words, "--cfg", "job", "--resolve"]) == 0, capsys.readouterr().err
        return yaml.safe_load(capsys.readouterr().out)

    return settings


def finished(folder="."):
    return sorted(str(path.parent) for path in Path(folder).rglob("summary.json"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_own_experiments_groups_and_presets(shown, encoding):
    write(
        "c/experiment/mine.yaml",
        "# @package _global_\ndefaults:\n  - override /domain: chain\nbeta: 0.3",
        encoding,
    )
    write("c/learner/slow.yaml", "window: 2", encoding)
    write(
        "c/domain/lake.yaml",
        "# @package _global_\ndefaults: [gym]\ndomain: {name: lake, id: FrozenLake-v1}",
        encoding,
    )
    config = shown("--config-dir", "c", "+experiment=mine", "+learner=slow", "zeta=${beta}")
    assert (config["target_policy"], config["zeta"], config["learner"]["window"]) == (
        "uniform",
        0.3,
        2,
    )
    assert shown("-cd", "c", "domain=lake") == shown("domain=gym", "domain.id=FrozenLake-v1")


@pytest.mark.parametrize(
    "words", [["config=c/main.yaml"], ["--config-dir=c", "--config-name", "main"]]
)
def test_a_file_with_a_defaults_list(shown, words):
    write("c/main.yaml", "defaults:\n  - domain: chain\n  - base\n  - _self_\nbeta: 0.3")
    write("c/base.yaml", "beta: 0.9\ngamma: 0.5")
    config = shown(*words, "seed=2")
    assert [config[key] for key in ("beta", "gamma", "seed", "zeta")] == [0.3, 0.5, 2, 0.1]


@pytest.mark.parametrize("path", sorted(CONF.glob("experiment/*.yaml")), ids=lambda path: path.stem)
def test_every_experiment_takes_effect_and_is_documented(path):
    stated = from_file(str(path))
    stated.pop("defaults", None)
    domain = re.search(r"override /domain: (\w+)", path.read_text("utf-8"))
    config = fresh_config(with_files({"experiment": path.stem})).model_dump()
    assert config["domain"]["name"] == (domain[1] if domain else "pinball")
    assert {key: value_at(config, key) for key, _ in flattened(stated)} == dict(flattened(stated))
    assert f"`+experiment={path.stem}`" in (ROOT / "docs/configuration.md").read_text("utf-8")


def test_a_later_choice_of_domain_beats_a_files(shown):
    write("c/config.yaml", "domain: cartpole\nseed: 7")
    assert shown("-cd", "c", "-cn", "config", "run_dir=größe")["domain"]["name"] == "cartpole"
    for word, name in [("domain=acrobot", "acrobot"), ("+experiment=pinball_sprint", "pinball")]:
        config = shown("config=c/config.yaml", word)
        assert (config["domain"]["name"], config["seed"]) == (name, 7)


def test_an_experiment_needs_no_header(shown):
    write("c/experiment/bare.yaml", "defaults:\n  - override /domain: chain\nbeta: 0.3")
    assert shown("-cd", "c", "+experiment=bare") == shown("domain=chain", "beta=0.3")


def test_a_number_from_the_environment(shown, monkeypatch):
    monkeypatch.setenv("TASK", "3")
    assert shown("seed=${oc.env:TASK}", "learner.learning_rate=${oc.env:UNSET,0.5}")["seed"] == 3


def test_info(capsys):
    assert main(["train", "+experiment=pinball_no_landmarks", "--info", "defaults"]) == 0
    assert "experiment/pinball_no_landmarks" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "folders"),
    [
        ("seed=3 run_dir=out/s${seed}", ["out/s3"]),
        ("hydra.run.dir=ü/${domain.name}-${hydra.job.name}", ["ü/chain-qbeta"]),
        ("-m seed=0,1 hydra.sweep.dir=s", ["s/0_seed=0", "s/1_seed=1"]),
        ("-m seed=0,1 run_dir=s/n${seed}", ["s/n0", "s/n1"]),
        ("-m seed=4,5 run_dir=s hydra.sweep.subdir=${hydra.job.num}-${seed}", ["s/0-4", "s/1-5"]),
        ("-m domain=glob(cha*) run_dir=s", ["s/0_domain=chain"]),
        (
            "config=sweep.yaml run_dir=s",
            ["s/0_seed=0", "s/1_seed=1"],
        ),
    ],
)
def test_folders(words, folders):
    write("sweep.yaml", "hydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      seed: 0,1")
    assert main(["train", *SMALL, *words.split()]) == 0
    assert finished() == folders


def test_an_experiment_counts_as_given_when_resuming(capsys):
    write("c/experiment/mine.yaml", "# @package _global_\nbeta: 0.3")
    command = ["train", "-cd", "c", "run_dir=r", "resume=true"]
    assert main([*command, *SMALL, "+experiment=mine"]) == 0
    assert main([*command, "steps=16"]) == 0
    write("c/experiment/mine.yaml", "# @package _global_\nbeta: 0.4")
    assert main([*command, "+experiment=mine"]) == 2
    assert "beta=0.4 (the run has 0.3)" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("+experiment=pinball_no_landmark", "Did you mean pinball_no_landmarks"),
        ("--config-dir nowhere", "is not a folder"),
        ("--config-name nothing", "no such file"),
        ("--resolve", "goes with --cfg"),
        ("hydra.sweep.dir=s", "apply to sweeps"),
        ("hydra.job.chdir=true", "not supported"),
        ("run_dir=${nothing}", "Cannot fill in"),
        ("-m beta=interval(0,1)", "hydra/sweeper=optuna"),
        ("-m seed=0,1 run_dir=s hydra.sweep.subdir=same", "2 jobs would share"),
        ("-m domain=glob(nothing*)", "gives no values"),
        ("-m seed=0,1 +bta=1", "Did you mean beta"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_behind(words, message, capsys):
    assert main(["train", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())


def test_the_search_in_the_docs_maximises_the_return():
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    page = (ROOT / "docs/runs.md").read_text("utf-8").replace("\\\n", " ")
    words = shlex.split(re.search(r"python train.py (.*sweeper=optuna.*)", page)[1])
    assert (
        main(["train", *words, *as_arguments(TINY | {"steps": 160}), "hydra.sweeper.n_trials=3"])
        == 0
    )
    best = yaml.safe_load(Path("runs/search/optimization_results.yaml").read_text())
    runs = [Path(folder) for folder in finished()]
    scores = [
        json.loads((run / "summary.json").read_text())["evaluation"]["return_mean"] for run in runs
    ]
    betas = [yaml.safe_load((run / "config.yaml").read_text())["beta"] for run in runs]
    assert len(set(betas)) == 3
    assert (best["best_params"]["beta"], best["best_value"]) in zip(betas, scores, strict=True)
    assert best["best_value"] == max(scores)


def test_a_search_outlives_failed_trials_and_resumes_where_it_was(capsys):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    words = ["train", "-m", "hydra/sweeper=optuna", "domain.factory._target_=helpers.OneState"]
    words += ["domain.kwargs.fault=choice(reward,none)", "beta=interval(0,1)", "run_dir=s"]
    words += as_arguments(TINY | {"steps": 80, "domain.time_limit": 2})

    def search(trials):
        assert main([*words, f"hydra.sweeper.n_trials={trials}", "resume=true"]) == 1
        assert "best_params" in capsys.readouterr().out
        return {path: path.stat().st_mtime_ns for path in Path("s").glob("*/summary.json")}

    first, failed = search(6), len(list(Path("s").glob("*/failed")))
    assert len(first) + failed == 6
    assert first.items() <= search(8).items()
    assert len([path for path in Path("s").iterdir() if path.is_dir()]) == 8


@pytest.mark.parametrize("device", ["auto", "cpu"])
def test_a_gpu_that_is_counted_and_cannot_start(device, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert tiny_run(domain="chain", steps=80, device=device).summary["steps"] == 80


def test_compiling_without_a_place_to_cache(monkeypatch):
    def refuse(*_):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(numba.core.caching.FunctionCache, "__init__", refuse)
    assert jit()(lambda x: x + 1)(1) == 2


class Faulty(OneState):
    """In one worker, its 60th step never returns."""

    def __init__(self, fault):
        super().__init__(terminates=True)
        self.fault = fault

    def step(self, action):
        if self.after == -60 and multiprocessing.current_process().name.endswith("-1"):
            assert signal.getsignal(signal.SIGUSR2) == signal.SIG_IGN
            if self.fault == "dies":
                os._exit(3)
            for _ in range(2):
                os.kill(os.getppid(), signal.SIGINT)
                time.sleep(0.2)
            time.sleep(600)
        return super().step(action)


@pytest.mark.parametrize(("fault", "error"), [("dies", RunError), ("hangs", KeyboardInterrupt)])
def test_a_lost_worker_ends_the_run_and_leaves_no_process(fault, error):
    before = set(psutil.Process().children())
    settings = {"domain.processes": True, "domain.kwargs.fault": fault, "num_envs": 3}
    with pytest.raises(error, match="process died" if fault == "dies" else None):
        tiny_run(env=Faulty, run_dir="run", checkpoint_every=90, **settings)
    assert set(psutil.Process().children()) <= before
    assert qbeta_torch.load("run", env=Faulty).q_values([0.0]).shape == (1, 2)


def test_under_submitit_sigterm_saves_and_waits_for_the_requeue(monkeypatch):
    saved = []
    monkeypatch.setattr(
        "qbeta_torch.training.trainer.Trainer._save", lambda self: saved.append(self._steps)
    )
    handlers = {n: signal.signal(n, lambda *_: None) for n in (signal.SIGTERM, signal.SIGUSR2)}
    try:
        tiny_run(env=lambda: Signalling("SIGTERM"))
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    assert saved == [808, 1600]


def test_agents_are_a_config_group(capsys):
    Path("mine/agent").mkdir(parents=True)
    Path("mine/experiment").mkdir()
    Path("mine/agent/bold.yaml").write_text("agent: general\nscouts: 0.9")
    Path("mine/experiment/plain.yaml").write_text("defaults:\n  - override /agent: paper")
    for words, expected in [
        ("agent=bold", ("general", 0.9, "repeat")),
        ("+experiment=plain", ("paper", 0, "landmarks")),
        ("+experiment=plain agent=general", ("general", 0.25, "repeat")),
    ]:
        assert main(["train", "--config-dir", "mine", *words.split(), "--cfg", "job"]) == 0
        shown = yaml.safe_load(capsys.readouterr().out)
        assert (shown["agent"], shown["scouts"], shown["options"]) == expected
    assert main(["train", "agent=genral"]) == 2
    assert "Did you mean general" in capsys.readouterr().err

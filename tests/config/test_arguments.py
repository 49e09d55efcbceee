"""What users' code is given reaches it as it is, and secrets reach nothing else."""

import enum
from collections import OrderedDict, namedtuple
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, OneState, as_arguments, edit_checkpoint, snapshot, tiny_run

import qbeta_torch
from qbeta_torch import InputError
from qbeta_torch.cli import main
from qbeta_torch.config.code import call, split_objects
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.exact_values import KNOWN_CLASSES, untagged
from qbeta_torch.storage.folder import RunFolder
from qbeta_torch.storage.resume import stored_config

SECRET = "open-sesame-42"
BRIEF = as_arguments(TINY | {"steps": 16})
VAULT = f"""
import gymnasium, helpers

class Vault(helpers.OneState):
    def __init__(self, key, jams=False):
        assert key.endswith({SECRET!r})
        super().__init__(terminates=True)
        self.key, self.jams = key, jams

    def step(self, action):
        if self.jams and self.after < -20:
            raise ConnectionError(self.key + " was turned down")
        return super().step(action)

def lock(env, key):
    assert key == {SECRET!r}
    return env
"""


@pytest.fixture
def vault(monkeypatch):
    monkeypatch.setenv("VAULT_KEY", SECRET)
    Path("vault.py").write_text(VAULT)
    return ["train", "domain.factory._target_=vault.Vault", *BRIEF]


def leaks(folder):
    files = snapshot(folder)
    assert files
    return [path for path, data in files.items() if SECRET.encode() in data + bytes(path)]


@pytest.mark.parametrize(
    "words",
    [
        ["domain.kwargs.key=${oc.env:VAULT_KEY}"],
        ["domain.kwargs.key='${seed}-${now:%Y}:${oc.env:VAULT_KEY}'"],
        ["domain.kwargs.key='${oc.decode:${oc.env:VAULT_KEY}}'"],
        [
            "domain.factory.key=${oc.env:VAULT_KEY}",
            "domain.wrappers=[{_target_:vault.lock,key:${oc.env:VAULT_KEY}}]",
        ],
    ],
    ids=["whole", "part", "decoded", "code"],
)
def test_a_secret_is_not_stored_and_the_run_goes_on(vault, words):
    assert main([*vault, *words, "run_dir=run"]) == 0
    assert main([*vault, *words, "run_dir=run", "resume=true", "steps=32"]) == 0
    assert main(["train", "run_dir=run", "resume=true", "trust=true", "steps=48"]) == 0
    assert main(["train", "config=run/config.yaml", "run_dir=run/again"]) == 0
    assert qbeta_torch.evaluate("run", trust=True, episodes=1)["return_mean"] == 1
    assert leaks("run") == []


def test_a_secret_is_not_in_a_sweeps_names(vault):
    words = ["-m", "seed=0,1", "domain.kwargs.key=${oc.env:VAULT_KEY}", "hydra.sweep.dir=s"]
    naming = "hydra.job.config.override_dirname.exclude_keys=[{}]".format(",".join(TINY))
    assert main([*vault, *words, naming, "hydra.sweep.subdir=${hydra.job.override_dirname}"]) == 0
    assert leaks("s") == []


def test_a_secret_in_an_error_is_not_logged(vault):
    words = ["domain.kwargs={key:${oc.env:VAULT_KEY},jams:true}", "steps=800", "run_dir=run"]
    with pytest.raises(ConnectionError):
        main([*vault, *words])
    assert "[hidden] was turned down" in Path("run/train.log").read_text()
    assert leaks("run") == []


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("${oc.env:VAULT_KEY}", r"would read the environment variables \['VAULT_KEY'\]"),
        ("${oc.${oc.select:none,env}:VAULT_KEY}", "(?s)^(?!.*sesame)"),
        ({"_class_": ["vault:Kind", [1]]}, r"would import \['vault:Kind'\]"),
    ],
)
def test_a_strangers_arguments_need_trust(vault, value, message):
    folder = tiny_run(domain={"name": "gym", "id": "FrozenLake-v1"}, steps=8).directory
    edit_checkpoint(folder / "checkpoints/last.pt", **{"config.domain.kwargs.map_name": value})
    with pytest.raises(InputError, match=message):
        qbeta_torch.load(folder)
    with pytest.raises(InputError, match=message):
        qbeta_torch.train(run_dir=folder, resume=True, **{"domain.id": "FrozenLake-v1"})


@pytest.mark.parametrize("label", ["costs ${beta}", "${", "${oc.env:HOME}"])
def test_an_options_name_is_only_a_name(label):
    class Named(qbeta_torch.Option):
        name, deterministic = label, True

        def act(self, observation, rng):
            return 0

    folder = tiny_run(domain="chain", options=[Named(), "actions"], steps=8).directory
    assert qbeta_torch.load(folder, options=[Named(), "actions"]).option_names[0] == label


Span = namedtuple("Span", "low high")


class Gear(enum.IntEnum):
    LOW = 1


def test_arguments_keep_their_types(monkeypatch):
    mode = enum.Enum("Mode", {"FAST": "fast"}).FAST  # which cannot be imported
    given = {"span": Span(0, (1, 2)), "gears": {Gear.LOW: [Gear.LOW]}, "walls": np.zeros((0, 2))}
    seen = []

    def make(**arguments):
        seen.append(repr(arguments))
        return OneState(terminates=True)

    folder = tiny_run(env=make, steps=8, **{"domain.kwargs": given | {"mode": mode}}).directory
    qbeta_torch.load(folder, env=make)
    for name in [name for name in KNOWN_CLASSES if name.startswith(__name__)]:
        monkeypatch.delitem(KNOWN_CLASSES, name)  # as in another process
    with pytest.raises(InputError, match=r"Mode.*Pass it again in Python"):
        qbeta_torch.load(folder, env=make, trust=True)
    qbeta_torch.load(folder, env=make, trust=True, **{"domain.kwargs.mode": mode})
    assert set(seen) == {repr(given | {"mode": mode})}


@pytest.mark.parametrize(
    "value",
    [
        np.array([-np.inf, np.nan, 1], np.float32),
        np.array([Gear.LOW], object),
        np.float32(0.1),
        np.uint8(200),
        float("inf"),
        OrderedDict(b=(1,), a=frozenset({2})),
        "???",
    ],
    ids=repr,
)
def test_an_argument_survives_the_runs_config_file(value):
    factory = {"_target_": "builtins.dict", "of_factory": value}
    given, _ = split_objects({"domain": {"factory": factory, "kwargs": {"of_kwargs": value}}})
    RunFolder(Path()).write_config(fresh_config(given))
    domain = stored_config(RunFolder(Path())).domain
    received = call(domain.factory, "domain.factory", **untagged(domain.kwargs))
    assert repr(received) == repr({"of_factory": value, "of_kwargs": value})


def test_a_secret_is_not_interpolated_in_turn(monkeypatch):
    monkeypatch.setenv("VAULT_KEY", "a${b}%20")
    record = {"_target_": "builtins.dict", "key": "${oc.env:VAULT_KEY}"}
    assert call(record, "domain.factory") == {"key": "a${b}%20"}


def test_a_run_that_recorded_a_variables_value_resumes_by_the_variable(vault):
    assert main([*vault, f"domain.kwargs.key={SECRET}", "run_dir=run"]) == 0
    again = [*vault, "domain.kwargs.key=${oc.env:VAULT_KEY}", "run_dir=run", "resume=true"]
    assert main([*again, "steps=32"]) == 0


def test_a_report_keeps_tasks_apart_that_differ_in_a_variable(monkeypatch):
    domain = {"name": "gym", "id": "FrozenLake-v1", "kwargs": {"map_name": "${oc.env:MAP}"}}
    for seed, name in enumerate(["4x4", "4x4", "8x8"]):
        monkeypatch.setenv("MAP", name)
        tiny_run(domain=domain, steps=8, seed=seed, run_dir=f"runs/{seed}")
    assert sorted(group["seeds"] for group in qbeta_torch.report("runs").groups) == [1, 2]

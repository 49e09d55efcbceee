"""Checkpoints that are old, damaged, moved, or from a stranger."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT, OneState, TwoViews, edit_checkpoint, tiny_run

import qbeta_torch
from examples.small_envs import Lean, Room
from qbeta_torch import InputError
from qbeta_torch.archives import VERSION

STORED = ROOT / "tests/stored"


@pytest.fixture
def last():
    return tiny_run(domain="chain", steps=160).directory / "checkpoints/last.pt"


@pytest.mark.parametrize("version", range(1, VERSION))
def test_every_earlier_format_opens_and_resumes(version):
    expected = json.loads((STORED / f"format_{version}.json").read_text())
    if version == 1:
        Path("run/checkpoints").mkdir(parents=True)
        shutil.copy(STORED / "format_1.pt", "run/checkpoints/last.pt")
    else:
        shutil.unpack_archive(STORED / f"format_{version}.zip", "run")
        assert len(qbeta_torch.load_options("run")) == 8
    q = qbeta_torch.load("run").q_values(expected["observations"])
    np.testing.assert_allclose(q, expected["q_values"], rtol=1e-4, atol=1e-4)
    steps = expected["steps"] + 160
    assert qbeta_torch.train(run_dir="run", resume=True, steps=steps).summary["steps"] == steps


@pytest.mark.parametrize("name", ["cartpole", "pendulum"])
def test_runs_of_the_last_release_with_format_3(name):
    """The general agent stored them, one with finite actions and one with levels of a Box."""
    expected = json.loads((STORED / f"format_3_{name}.json").read_text())
    shutil.unpack_archive(STORED / f"format_3_{name}.zip", "run")
    agent = qbeta_torch.load("run")
    observations = np.float32(expected["observations"])
    np.testing.assert_allclose(agent.q_values(observations), expected["q_values"], atol=1e-4)
    np.testing.assert_array_equal(agent.predict(observations)[0], expected["actions"])
    repeated = qbeta_torch.train(config="run/config.yaml", steps=16).directory
    settings = yaml.safe_load((repeated / "config.yaml").read_text())
    assert (settings["hindsight"], settings["domain"]["action_levels"]) == (False, 3)
    resumed = qbeta_torch.train(**expected["settings"] | {"steps": 480}, run_dir="run", resume=True)
    assert resumed.summary["steps"] == 480
    assert resumed.summary["updates"] > expected["updates"]


def test_a_format_1_folder_with_images_goes_on_as_its_own_release_did():
    expected = json.loads((STORED / "format_1_images.json").read_text())
    shutil.copytree(STORED / "format_1_images", "run")
    observation = TwoViews().reset(seed=0)[0]
    q = qbeta_torch.load("run", trust=True).q_values(observation)
    np.testing.assert_allclose(q, expected["q_values"], rtol=1e-4)
    assert qbeta_torch.evaluate("run", trust=True, episodes=5)["return_mean"] == expected["return"]
    assert qbeta_torch.report("run").groups[0]["seeds"] == 1
    agent = qbeta_torch.train(run_dir="run", resume=True, trust=True, steps=480).agent
    np.testing.assert_allclose(agent.q_values(observation), expected["q_values_at_480"], rtol=1e-2)


def test_only_resuming_needs_the_replay(last):
    folder, (replay,) = last.parents[1], last.parent.glob("replay-*.pt")
    before = qbeta_torch.evaluate(folder)
    other = tiny_run(domain="chain", steps=160, seed=1).directory / "checkpoints" / replay.name
    for damage, message in [
        (lambda: shutil.copy(other, replay), "another run's replay"),
        (lambda: replay.write_bytes(b"PK"), "replay-160.pt is cut short"),
        (replay.unlink, "replay-160.pt is missing"),
    ]:
        damage()
        assert qbeta_torch.evaluate(folder) == before
        with pytest.raises(InputError, match=message):
            qbeta_torch.train(run_dir=folder, resume=True, steps=320)
        assert (folder / "summary.json").exists()


def test_keep_replay_false_deletes_it_at_the_end():
    run = tiny_run(domain="chain", keep_replay=False, checkpoint_every=400)
    assert not list(run.directory.rglob("*replay*"))
    assert qbeta_torch.train(run_dir=run.directory, resume=True).summary == run.summary
    with pytest.raises(InputError, match="keep_replay=false deleted"):
        qbeta_torch.train(run_dir=run.directory, resume=True, steps=3200)


@pytest.mark.parametrize(
    ("domain", "key", "text"),
    [
        ("cliffwalk", "layout", "S.C\n..G"),
        ("pinball", "board", "ball .02\nstart .2 .2\ntarget .4 .2 .1"),
    ],
)
def test_a_checkpoint_holds_its_board_or_layout(domain, key, text):
    Path("map").write_text(text)
    folder = tiny_run(domain={"name": domain, key: "map"}).directory
    before = qbeta_torch.evaluate(folder)
    Path("map").unlink()
    (folder / "checkpoints/best.pt").rename("moved.pt")
    shutil.rmtree(folder)
    assert qbeta_torch.evaluate("moved.pt") == before


def flip_a_weight(path):
    content, weights = path.read_bytes(), torch.load(path)["network"]["head.weight"]
    place = content.index(weights.numpy().tobytes())
    path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "cut short"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: path.write_text("hello"), "not a checkpoint"),
        (lambda path: path.unlink(), "No such file"),
        (flip_a_weight, "checksum"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "not a qbeta_torch checkpoint"),
        (lambda path: edit_checkpoint(path, version=99), "format 99.*Upgrade"),
        (lambda path: edit_checkpoint(path, network=None), "no usable network"),
        (lambda path: edit_checkpoint(path, **{"config.network.hidden": [3]}), "does not fit"),
    ],
)
def test_unusable_files(last, damage, message):
    damage(last)
    with pytest.raises(InputError, match=f"last.pt.*{message}"):
        qbeta_torch.load(last)


class Pickled:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_pickled_objects_are_not_loaded(last):
    edit_checkpoint(last, extra=Pickled())
    with pytest.raises(InputError, match="pickled objects"):
        qbeta_torch.load(last, trust=True)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"options": [{"_target_": "marker.make"}]},
        {"options": {"_target_": "marker.make"}},
        {"beta": {"_target_": "marker.make"}},
        {"zeta": {"_target_": "marker.make"}},
        {"network.body": {"_target_": "marker.make"}},
        {"domain.name": "gym", "domain.factory": {"_target_": "marker.make"}},
        {"domain.name": "gym", "domain.id": "marker:Thing-v0"},
    ],
    ids=str,
)
def test_stored_code_is_named_and_not_imported(last, changes):
    Path("marker.py").write_text("open('ran', 'w').close()")
    edit_checkpoint(last, **{f"config.{key}": value for key, value in changes.items()})
    with pytest.raises(InputError, match=r"would import \['marker[\s\S]*trust=true"):
        qbeta_torch.load(last)
    with pytest.raises(InputError, match="would import"):
        qbeta_torch.train(run_dir=last.parents[1], resume=True, steps=999)
    assert not Path("ran").exists()


def test_stored_interpolations_stay_text(last, monkeypatch):
    monkeypatch.setenv("CHOSEN", "repeat")
    edit_checkpoint(last, **{"config.options": "${oc.env:CHOSEN}"})
    with pytest.raises(InputError, match=r"options='\$\{oc.env:CHOSEN\}' is not accepted"):
        qbeta_torch.train(run_dir=last.parents[1], resume=True, threads="${num_envs}")


def test_importable_code_loads_with_trust_or_when_passed_in():
    options = [Lean(action, actions=4) for action in range(4)]
    run = tiny_run(env=Room, options=options)
    with pytest.raises(InputError, match=r"small_envs\.Room.*small_envs\.Lean"):
        qbeta_torch.load(run.directory)
    trusted = qbeta_torch.evaluate(run.directory, trust=True, episodes=3)
    assert qbeta_torch.evaluate(run.directory, env=Room, options=options, episodes=3) == trusted
    with pytest.raises(InputError, match="was trained with the options"):
        qbeta_torch.load(run.directory, env=Room, options=options[::-1])
    with pytest.raises(InputError, match="was trained with the observations"):
        qbeta_torch.load(run.directory, env=OneState, options=options)


def test_an_option_changed_after_it_was_made_is_not_rebuilt_from_its_arguments():
    changed = Lean(0)
    changed.chances = [1.0, 0.0]
    folder = tiny_run(domain="chain", options=[changed], all_options=False).directory
    with pytest.raises(InputError, match="Pass them again in Python, as options="):
        qbeta_torch.load(folder, trust=True)
    assert qbeta_torch.evaluate(folder, options=[changed])["return_mean"] == -1

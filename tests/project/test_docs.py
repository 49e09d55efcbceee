"""The docs' examples run, and their tables are complete."""

import re
import runpy
import shlex
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from helpers import ROOT, curves, full_run, tiny_run

import qbeta_torch
from docs.reference import updated
from qbeta_torch.assembly.loop import build_loop
from qbeta_torch.cli import main
from qbeta_torch.training.monitor import Monitor

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
STEPS = 2000  # in the place of every example's budget


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def run_command(line):
    words = shlex.split(line.removeprefix("./run "), comments=True)
    if words[0] == "pytest":
        return
    if words[:2] == ["python", "train.py"]:
        words[:2] = ["qbeta", "train"]
    if words[1] == "train":
        words = [*(word for word in words if not word.startswith("steps=")), f"steps={STEPS}"]
    assert words[0] == "qbeta"
    assert main(words[1:]) == 0


def run_examples(path):
    """A block that begins with a file's name is written to that file, and any other is run."""
    blocks = re.findall(r"```(\w+)\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
    names = {"__name__": "__main__"}
    assert blocks
    for language, text in blocks:
        if file := re.match(r"# ([\w/]+\.\w+)\n", text):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(text, "utf-8")
        elif language == "python":
            exec(text, names)
        else:
            for line in text.splitlines():
                run_command(line)


@pytest.mark.parametrize(
    "path", [path for path in PAGES if "```" in path.read_text("utf-8")], ids=lambda path: path.name
)
def test_examples(path, monkeypatch):
    play = Monitor.play  # an agent that has barely trained plays long episodes
    monkeypatch.setattr(Monitor, "play", lambda self, actor, _: play(self, actor, 2))
    monkeypatch.setattr(qbeta_torch, "train", partial(qbeta_torch.train, steps=STEPS))
    if path.name == "tutorial.md":
        pytest.importorskip("onnxscript")
    run_examples(path)


def test_the_example_of_a_source_is_learned_from(monkeypatch):
    Path("archive.py").write_text(
        re.search(r"# archive.py.*?(?=```)", page("architecture.md"), re.S)[0]
    )
    archive = runpy.run_path("archive.py")["Archive"]
    # No real step of the chain pays 100, so only the archive can teach that value.
    episode = {
        "observations": [9, 10],
        "actions": [1],
        "rewards": [100.0],
        "terminations": [True],
        "truncations": [False],
    }

    def with_archive(config, problem, objects, actor, *more):
        loop = build_loop(config, problem, objects, actor, *more)
        loop.sampler.sources.append(archive([episode], actor, loop.collector))
        return loop

    monkeypatch.setattr("qbeta_torch.training.trainer.build_loop", with_archive)
    run = full_run(domain="chain", steps=4000)
    assert run.agent.q_values([9])[0, 1] > 2


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"(?m)^::: qbeta_torch\.(\w+)$", page("api.md"))
    assert sorted(listed) == qbeta_torch.__all__


def test_the_site_builds_with_search_and_the_docstrings():
    pytest.importorskip("mkdocs")
    site = Path("site").resolve()
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", site]
    subprocess.run(command, cwd=ROOT, check=True)
    assert "refuses to go on without" in (site / "search/search_index.json").read_text("utf-8")


def test_the_path_of_a_step_names_files_that_exist():
    named = set(re.findall(r"`(\w+/\w+\.py)`", page("architecture.md")))
    assert len(named) > 10
    assert [name for name in named if not (ROOT / "qbeta_torch" / name).exists()] == []


def test_every_link_leads_somewhere():
    def anchors(path):
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
        return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}

    for path in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
            target = path.parent / name if name else path
            assert target.exists(), (path.name, name)
            assert not anchor or anchor in anchors(target), (path.name, name, anchor)


def test_the_reference_of_settings_is_current():
    text = page("settings.md")
    assert updated(text) == text, "run: python docs/reference.py"
    assert "| `gamma` | `0.99` | a number from 0 to 1 | The discount |" in text
    assert updated(text.replace("`0.99`", "`0.9`") + "| `gone` | | | A removed key |\n") == text
    with pytest.raises(SystemExit, match="needs a row for each of: gamma"):
        updated(text.replace("| `gamma` |", "| gamma |"))


@pytest.mark.parametrize("domain", ["chain", "rooms"])
def test_every_metric_is_explained(domain):
    tags = set(curves(tiny_run(domain=domain, steps=800).directory))
    assert {"eval/return", "train/decisions", "exact/rms_error"} <= tags
    listed = re.findall(r"`(\w+/[\w…]+)`", page("runs.md").partition("## Metrics")[2])
    explained = "|".join(name.replace("…", ".+") for name in listed)
    assert [tag for tag in sorted(tags) if not re.fullmatch(explained, tag)] == []

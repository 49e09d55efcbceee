"""The docs' examples run, and their tables are complete."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, curves, tiny_run

import qbeta_torch
from docs.reference import updated
from qbeta_torch.cli import main
from qbeta_torch.training.monitor import Monitor


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


@pytest.mark.parametrize(
    "name",
    [path.name for path in sorted(ROOT.glob("docs/*.md")) if "```" in path.read_text("utf-8")],
)
def test_examples(name, monkeypatch):
    play = Monitor.play  # an agent that has barely trained plays long episodes
    monkeypatch.setattr(Monitor, "play", lambda self, actor, _: play(self, actor, 2))
    if name == "tutorial.md":
        pytest.importorskip("onnxscript")
    blocks, names = (
        re.findall(r"```(\w+)\n(.*?)```", page(name), re.DOTALL),
        {"__name__": "__main__"},
    )
    assert blocks
    for language, text in blocks:
        if file := re.match(r"# ([\w/]+\.\w+)\n", text):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        else:
            for line in text.splitlines():
                assert main(shlex.split(line)[1:]) == 0


def test_every_public_name_is_in_the_reference():
    assert [name for name in qbeta_torch.__all__ if f"`{name}" not in page("architecture.md")] == []


def test_every_link_leads_somewhere():
    def anchors(path):
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
        return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}

    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
            target = path.parent / name if name else path
            assert target.exists(), (path.name, name)
            assert not anchor or anchor in anchors(target), (path.name, name, anchor)


def test_the_reference_of_settings_is_current():
    text = page("configuration.md")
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

"""The docs' examples run, and their tables are complete."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, curves, tiny_run

from qbeta_torch.cli import main
from qbeta_torch.config.schema import Config, accepted_values


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


@pytest.mark.parametrize("name", ["own-problem.md", "method.md", "runs.md", "extensions.md"])
def test_examples(name):
    blocks, names = (
        re.findall(r"```(\w+)\n(.*?)```", page(name), re.DOTALL),
        {"__name__": "__main__"},
    )
    assert blocks
    for language, text in blocks:
        if file := re.match(r"# (\w+\.\w+)\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        else:
            for line in text.splitlines():
                assert main(shlex.split(line)[1:]) == 0


def test_every_key_is_explained():
    keys = [key for key, takes in accepted_values(Config) if not takes.startswith("keys such as")]
    assert [key for key in keys if f"`{key}`" not in page("configuration.md")] == []


def test_every_metric_is_explained():
    tags = [tag for tag in curves(tiny_run(domain="chain").directory) if "option_use" not in tag]
    assert [tag for tag in tags if f"`{tag}`" not in page("runs.md")] == []

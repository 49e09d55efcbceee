import re

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_its_pictures(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # EnvPool sets it, and then nothing is shown
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert not re.search(r"(from|import) qbeta_torch\.|\._[a-z]", code), "not the public interface"
    for cell in notebook.cells:  # a fiftieth of the training shows as well that the code runs
        cell.source = re.sub(r'(steps(=|": )\d+)_000\b', r"\1 * 20", cell.source)
        cell.source = re.sub(r"\bepisodes=\d+", "episodes=1", cell.source)
        cell.source = cell.source.replace("segments=3000", "segments=60")
    assert pictures(NotebookClient(notebook, timeout=300).execute()) == stored > 0

import ast
import json
import re
from functools import partial

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT, shrink
from IPython.display import Image

import qbeta_torch
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.studies import chain, theorems


def shown_by(source, names):
    """Run a cell, and count its pictures as Jupyter would: new figures, and a last value."""
    *statements, last = ast.parse(source).body
    if isinstance(last, ast.Expr):
        last = ast.parse(f"_ = {ast.unparse(last)}").body[0]
    exec(compile(ast.Module([*statements, last], []), "cell", "exec"), names)
    figures = plt.get_fignums()
    for number in figures:
        plt.figure(number).canvas.draw()
    plt.close("all")
    return len(figures) + isinstance(names.pop("_", None), Image)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_its_pictures(path, monkeypatch):
    """Far less training shows as well that the code runs."""
    shrink(monkeypatch, chain, lambda arm: arm.condition.zeta in (0.1, 1))
    check_theorems = theorems.findings
    monkeypatch.setattr(theorems, "findings", lambda problems: check_theorems(2))
    monkeypatch.setattr(Pinball, "TIME_LIMIT", 50)
    in_turn = partial(qbeta_torch.study, hydra=["hydra/launcher=basic"])
    monkeypatch.setattr(qbeta_torch, "study", in_turn)
    plt.switch_backend("agg")
    cells, names = json.loads(path.read_bytes())["cells"], {"__name__": "__main__"}
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    stored = [sum("image/png" in out.get("data", {}) for out in cell["outputs"]) for cell in code]
    shown = []
    for cell in code:
        source = "".join(cell["source"])
        assert not re.search(r"(from|import) qbeta_torch\.|\._[a-z]", source), "not public"
        source = re.sub(r'(steps(=|": )\d+)_000\b', r"\1 * 20", source)
        source = re.sub(r"\bepisodes=\d+", "episodes=1", source)
        source = source.replace("segments=3000", "segments=60")
        source = source.replace("zeta=ZETA,", "zeta=ZETA, steps=2000,")
        shown.append(shown_by(source, names))
    assert shown == stored
    assert any(shown)

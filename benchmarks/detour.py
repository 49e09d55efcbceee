"""Trains with a guide that takes a detour, and draws the learned values beside the exact ones."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import qbeta_torch
from qbeta_torch.colours import COLOURS
from qbeta_torch.reports import plots

ROWS = ["########", "#S....G#", "#.####.#", "#.####.#", "#......#", "########"]
WIDTH, GAMMA, MOVES = len(ROWS[0]), 0.9, [-len(ROWS[0]), 1, len(ROWS[0]), -1]
CELLS = "".join(ROWS)


def detour(cell: int) -> int:
    row, column = divmod(int(cell), WIDTH)
    return 2 if column == 1 and row < 4 else 0 if column == WIDTH - 2 else 1


def path_of(act: Any) -> np.ndarray:
    cells = [CELLS.index("S")]
    while CELLS[cells[-1]] != "G" and len(cells) < 30:
        cells.append(cells[-1] + MOVES[act(cells[-1])])
    return np.array(np.divmod(cells, WIDTH))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (layout := Path(folder, "yard.txt")).write_text("\n".join(ROWS))
        task: Any = {"domain": {"name": "rooms", "layout": str(layout)}, "gamma": GAMMA}
        run = qbeta_torch.train(**task, guide=detour, steps=60_000, run_dir=Path(folder, "run"))
        exact = qbeta_torch.solve(**task)
    learned = run.agent.q_values(exact.observations).max(1)
    figure = Figure((6.4, 4.6), dpi=80, layout="constrained")
    axes = figure.subplots()
    axes.imshow(np.reshape([c != "#" for c in CELLS], (-1, WIDTH)), cmap="gray", vmin=-2, vmax=1)
    for cell, ours, true in zip(exact.observations, learned, exact.q_values.max(1), strict=True):
        row, column = divmod(cell, WIDTH)
        axes.text(column, row - 0.13, f"{ours:.2f}\n({true:.2f})", ha="center", va="center")
    axes.text(WIDTH - 2, 0.87, "Goal", ha="center", va="center")
    players = {"The guide": detour, "The agent": lambda cell: run.agent.predict(cell)[0]}
    for (name, act), colour in zip(players.items(), COLOURS, strict=False):
        rows, columns = path_of(act)
        label = f"{name}: {len(rows) - 1} steps"
        axes.plot(columns + 0.38, rows + 0.33, color=colour, linewidth=3, label=label)
    axes.set(title="Learned values, with the optimal ones in brackets", xticks=[], yticks=[])
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    print(plots.save(figure, Path("detour.png")), run.summary["exact"])


if __name__ == "__main__":
    main()

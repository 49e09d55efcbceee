"""One panel for each option, on grids and Pinball."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qbeta_torch.colours import COLOURS
from qbeta_torch.domains.grids import GridDomain
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.domains.spaces import Observations
from qbeta_torch.evaluation.pictures import draw_board, draw_cells, draw_moves, label
from qbeta_torch.gallery.use import Shown

COLUMNS = 4
STOPS = LinearSegmentedColormap.from_list("stops", ["white", COLOURS[1]])
PIXELS, BALLS = 60, 7  # along each side of a board
PATH_STEPS = 20  # longer paths bounce until they hide each other
END: dict[str, Any] = {
    "marker": "X",
    "color": "black",
    "linestyle": "",
    "markeredgecolor": "white",
    "markersize": 9,
}
CHOSEN: dict[str, Any] = {
    "marker": "o",
    "color": COLOURS[2],
    "linestyle": "",
    "fillstyle": "none",
    "markeredgewidth": 2,
    "markersize": 10,
}
CUT: dict[str, Any] = {
    "marker": "v",
    "color": "#aa00aa",
    "linestyle": "",
    "markersize": 11,
    "fillstyle": "none",
    "markeredgewidth": 1.5,
}

# An option's eigenfunction at some observations, or None if it has none.
Heights = Callable[[Shown, Observations], np.ndarray | None]


def option_panels(
    options: Sequence[Shown], domain: GridDomain | Pinball, heights: Heights
) -> Figure:
    columns = min(COLUMNS, len(options))
    rows = -(-len(options) // columns)
    height = 3.2 * (
        min(max(np.divide(*domain.cells.shape), 0.3), 1.5) if isinstance(domain, GridDomain) else 1
    )
    figure = Figure(
        (max(3.2 * columns, 8), (height + 0.3) * rows + 0.8), dpi=90, layout="constrained"
    )
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid[len(options) :]:
        axes.set_axis_off()
    for axes, option in zip(grid, options, strict=False):
        if isinstance(domain, GridDomain):
            _draw_on_grid(axes, option, domain, heights)
        else:
            _draw_on_board(axes, option, domain, heights)
        for observations, look in ((option.chosen_at, CHOSEN), (option.cut_at, CUT)):
            if observations:
                axes.plot(*_places(np.unique(observations, axis=0), domain), **look, zorder=4)
        axes.set(title=label(option.name), xticks=[], yticks=[])
    on_grid = isinstance(domain, GridDomain)
    moves = Line2D(
        [],
        [],
        color="#333333",
        marker=r"$\rightarrow$" if on_grid else "",
        markersize=12,
        linestyle="" if on_grid else "-",
    )
    legend: dict[str, Any] = {
        "its move" if on_grid else f"its first {PATH_STEPS} steps, from rest": moves,
        "it ends, and cannot start": Line2D([], [], **END),
    }
    if any(option.choosable for option in options):
        legend |= {
            "the agent chooses it": Line2D([], [], **CHOSEN),
            "the agent cuts it short": Line2D([], [], **CUT),
        }
    if any(axes.images and axes.images[0].get_label() == "heights" for axes in grid):
        legend |= {
            "it climbs its eigenfunction from here": Patch(color="#92c5de"),
            "to here": Patch(color="#f4a582"),
        }
    if any(option.stops for option in options):
        scale = ScalarMappable(Normalize(0, 1), STOPS)
        figure.colorbar(scale, ax=grid, shrink=0.7, label="its learned chance of stopping")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _places(observations: np.ndarray, domain: GridDomain | Pinball) -> Any:
    if isinstance(domain, GridDomain):
        return np.divmod(observations, domain.cells.shape[1])[::-1]
    return observations[:, :2].T


def _draw_heights(axes: Axes, values: np.ndarray, **place: Any) -> None:
    limit = 1.5 * np.nanmax(np.abs(values))  # pale enough for the arrows to show
    axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, label="heights", **place)


def _draw_stops(axes: Axes, chances: np.ndarray, **place: Any) -> None:
    axes.imshow(chances, cmap=STOPS, vmin=0, vmax=1, **place)


def _draw_on_grid(axes: Axes, option: Shown, domain: GridDomain, heights: Heights) -> None:
    states = np.flatnonzero(~np.isin(domain.cells, ["#", "G"]))
    if (values := heights(option, states)) is not None:
        image = np.full(domain.cells.shape, np.nan)
        image.flat[states] = values
        _draw_heights(axes, image)
    if option.stops:
        image = np.full(domain.cells.shape, np.nan)
        image.flat[states] = option.stops(states)[:, option.index]
        _draw_stops(axes, image)
    draw_cells(axes, domain)
    can_start, ends = (each[:, option.index] for each in option.options.status(states, None))
    moving = states[can_start | (ends < 1)]
    if len(moving):
        actions = option.options.act(
            moving, np.full(len(moving), option.index), np.random.default_rng(0)
        )
        if option.options.reports_policy[option.index]:  # its likeliest move
            actions = option.options.policies(moving)[:, option.index].argmax(1)
        draw_moves(axes, domain, moving, actions, length=0.6)
    axes.plot(*_places(states[(ends == 1) & ~can_start], domain), **END)


def _draw_on_board(axes: Axes, option: Shown, domain: Pinball, heights: Heights) -> None:
    if (values := heights(option, _at_rest(PIXELS))) is not None:
        _draw_heights(axes, values.reshape(PIXELS, PIXELS), extent=(0, 1, 1, 0))
    if option.stops:
        stops = option.stops(_at_rest(PIXELS))[:, option.index]
        _draw_stops(axes, stops.reshape(PIXELS, PIXELS), extent=(0, 1, 1, 0))
    draw_board(axes, domain.board)
    starts, rng = _at_rest(BALLS), np.random.default_rng(0)
    starts = starts[domain.board.is_free(starts[:, :2])]
    starts = starts[option.options.status(starts, None)[0][:, option.index]]
    if not len(starts):
        return
    with closing(domain.batched(len(starts))) as balls:
        balls.states[:] = starts
        paths, going = [starts[:, :2]], np.ones(len(starts), bool)
        for _ in range(PATH_STEPS):
            result = balls.step(
                option.options.act(balls.observations, np.full(len(starts), option.index), rng)
            )
            paths.append(np.where(going[:, None], balls.observations[:, :2], np.nan))
            ended = (
                rng.random(len(starts))
                < option.options.status(balls.observations, None)[1][:, option.index]
            )
            axes.plot(*paths[-1][going & ended].T, **END, zorder=3)
            going &= ~(ended | result.finished)
    axes.plot(*np.transpose(paths, (2, 0, 1)), color="#333333", linewidth=0.8)
    axes.plot(*starts[:, :2].T, ".", color="#333333", markersize=4)


def _at_rest(side: int) -> np.ndarray:
    x, y = np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2)
    return np.column_stack([x.ravel(), y.ravel(), np.zeros((side**2, 2))]).astype(np.float32)

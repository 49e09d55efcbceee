"""Pictures of a policy."""

from contextlib import closing
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Circle, Polygon, Rectangle
from matplotlib.patheffects import withStroke

from qbeta_torch.agent.actor import Actor
from qbeta_torch.colours import COLOURS
from qbeta_torch.domains.grids import Chain, Cliffwalk, GridDomain
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.pinball.board import Board
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.domains.rooms import Rooms
from qbeta_torch.evaluation.episodes import play

MAX_LABELLED_SIDE = 16
MAX_LEGEND = 20
WALL = "#c4c4cc"
MARKERS = "os^D"  # for more options than colours


def policy_picture(actor: Actor, domain: Domain) -> np.ndarray | None:
    if isinstance(domain, Pinball):
        axes = _axes(7.4, 5.6)
        _draw_path(axes, actor, domain)
    elif isinstance(domain, Cliffwalk | Rooms):
        axes = _axes(6.8, 5.6)
        _draw_grid(axes, actor, domain)
    elif isinstance(domain, Chain):
        axes = _axes(6.8, 4)
        _draw_chain(axes, actor, domain)
    else:
        return None
    return _pixels(axes)


def visits_picture(counts: np.ndarray, domain: Domain) -> np.ndarray:
    axes = _axes(6.8, 5.6)
    axes.figure.colorbar(draw_visits(axes, counts, domain, counts.max()), label="steps spent there")
    axes.set_title("Where training has been (white: no step was taken from there)")
    return _pixels(axes)


def draw_visits(axes: Axes, counts: np.ndarray, domain: Domain, most: int) -> AxesImage:
    place: dict[str, Any] = {"extent": (0, 1, 1, 0)} if isinstance(domain, Pinball) else {}
    shades = LogNorm(1, max(most, 10))
    image = axes.imshow(np.where(counts, counts, np.nan), "viridis", shades, **place)
    if isinstance(domain, Pinball):
        draw_board(axes, domain.board)
    elif isinstance(domain, GridDomain):
        draw_cells(axes, domain)
    return image


def draw_board(axes: Axes, board: Board) -> None:
    for polygon in board.polygons:
        axes.add_patch(Polygon(polygon, facecolor=WALL))
    axes.add_patch(Circle(tuple(board.hole[:2]), board.hole[2], fill=False, linewidth=2))
    axes.set(xlim=(0, 1), ylim=(1, 0), aspect="equal")


def draw_moves(
    axes: Axes,
    domain: GridDomain,
    states: np.ndarray,
    actions: np.ndarray,
    length: float,
    lift: float = 0,
) -> None:
    down, right = length * np.array(domain.moves)[actions].T
    rows, columns = np.divmod(states, domain.cells.shape[1])
    axes.quiver(
        columns,
        rows - lift,
        right,
        down,
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="mid",
        color="#333333",
    )


def draw_cells(axes: Axes, domain: GridDomain) -> None:
    """Draw the walls, outline the cliffs, and mark the start and the goals."""
    axes.imshow(np.where(domain.cells == "#", 1, np.nan), ListedColormap([WALL]))
    for (row, column), cell in np.ndenumerate(domain.cells):
        if cell == "C":
            corner = (column - 0.46, row - 0.46)
            axes.add_patch(Rectangle(corner, 0.92, 0.92, fill=False, color=COLOURS[3]))
        if cell in "SG":
            axes.text(
                column - 0.44,
                row - 0.42,
                cell,
                va="top",
                weight="bold",
                color="black",
                zorder=5,
                path_effects=[withStroke(linewidth=2, foreground="white")],
            )


def beta_picture(returns: dict[float, float]) -> np.ndarray:
    axes = _axes(5, 3.6)
    axes.plot(*zip(*sorted(returns.items()), strict=True), "o-", color=COLOURS[0])
    axes.set(xlabel="β", ylabel="mean return", title="Each β run by its own values")
    return _pixels(axes)


def _axes(width: float, height: float) -> Axes:
    return Figure((width, height), dpi=100, layout="constrained").subplots()


def _pixels(axes: Axes) -> np.ndarray:
    assert isinstance(axes.figure, Figure)
    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _style(index: int) -> dict[str, str]:
    marker = MARKERS[index // len(COLOURS) % len(MARKERS)]
    return {"color": COLOURS[index % len(COLOURS)], "marker": marker}


def label(name: str) -> str:
    """Matplotlib reads $ as the start of a formula, and hides labels that start with _."""
    return " " + name[:40].replace("$", r"\$")


def _draw_path(axes: Axes, actor: Actor, domain: Pinball) -> None:
    board = domain.board
    with closing(domain.single()) as env:
        episode = list(play(actor, env, seed=0))
    observations = np.array([each.observation for each in episode])
    options = np.array([each.option for each in episode])
    draw_board(axes, board)
    axes.plot(*observations[:, :2].T, color="grey", linewidth=0.8)
    if len(board.landmarks):
        axes.plot(*board.landmarks.T, "+", color="#555555", label=label("a landmark"))
    for index, option in enumerate(list(dict.fromkeys(options[1:].tolist()))):
        name = label(actor.option_names[option]) if index < MAX_LEGEND else None
        style = _style(index)
        x, y = observations[options == option, :2].T
        axes.scatter(x, y, 22, style["color"], marker=style["marker"], label=name, zorder=3)
    axes.annotate("start", tuple(observations[0, :2]), (-8, -14), textcoords="offset points")
    sunk = np.hypot(*(observations[-1, :2] - board.hole[:2])) < board.hole[2] + 1e-6
    title = f"The running option: {len(options) - 1} steps {'to' if sunk else 'without'} the hole"
    axes.set(xlabel="x", ylabel="y", title=title)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_chain(axes: Axes, actor: Actor, domain: Chain) -> None:
    values = actor.q_values(np.arange(domain.cells.size))
    for index, name in enumerate(actor.option_names[:MAX_LEGEND]):
        style = _style(index)
        axes.plot(values[:, index], color=style["color"], marker=style["marker"], label=label(name))
    axes.set(
        xlabel="state",
        ylabel="q(state, option)",
        title="Learned values",
        xticks=range(0, domain.cells.size, 3),
    )
    axes.legend(frameon=False)


def _draw_grid(axes: Axes, actor: Actor, domain: GridDomain) -> None:
    states = np.flatnonzero(~np.isin(domain.cells, ["G", "#"]))
    q = np.where(actor.policy.options.status(states, None)[0], actor.q_values(states), -np.inf)
    values = np.full(domain.cells.shape, np.nan)
    values.flat[states] = q.max(1)
    colours = colormaps["Blues"](np.linspace(0, 0.65, 256))
    image = axes.imshow(values, cmap=ListedColormap(colours))
    axes.figure.colorbar(image, label="value of the best option")
    moves = actor.policy.options.act(states, q.argmax(1), np.random.default_rng(0))
    if actor.policy.options.reports_policy.all():  # the likeliest move
        moves = actor.policy.options.policies(states)[np.arange(len(q)), q.argmax(1)].argmax(1)
    rows, columns = np.unravel_index(states, domain.cells.shape)
    labelled = max(domain.cells.shape) <= MAX_LABELLED_SIDE
    draw_moves(axes, domain, states, moves, length=0.42 if labelled else 0.8, lift=0.14 * labelled)
    draw_cells(axes, domain)
    digits = 1 if np.nanmax(abs(values)) > 2 else 2
    for row, column in zip(rows, columns, strict=True) if labelled else ():
        axes.text(column, row + 0.36, f"{values[row, column]:.{digits}f}", ha="center", size=7)
    title = "The best option's move" + " (cliffs are outlined)" * isinstance(domain, Cliffwalk)
    axes.set(xlabel="column", ylabel="row", title=title)

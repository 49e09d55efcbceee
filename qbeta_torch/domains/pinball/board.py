"""Pinball boards and the reader of their `.cfg` files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from qbeta_torch.domains.pinball.toml_board import is_toml, toml_entries
from qbeta_torch.errors import InputError, suggestion
from qbeta_torch.files import read_text

MAX_EDGES = 10_000
MAX_POINTS = 1000  # starts, and landmarks
MIN_BALL, MAX_BALL = 0.002, 0.25

_FORMS = {
    "ball": "ball radius",
    "target": "target x y radius",
    "start": "start x y [x y …]",
    "polygon": "polygon x y x y x y [x y …]",
    "landmark": "landmark x y [x y …]",
}
_BORDER = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])


@dataclass(frozen=True)
class Board:
    """The obstacles, starts, hole and landmarks of a Pinball task."""

    ball_radius: float
    hole: np.ndarray  # x, y, radius
    starts: np.ndarray  # [n, 2]
    polygons: list[np.ndarray]  # each [n, 2]
    landmarks: np.ndarray  # [n, 2], possibly none

    @cached_property
    def edges(self) -> np.ndarray:
        """[n, 4] rows of x, y, dx, dy. The unit square keeps the ball on a board without walls."""
        edges = np.concatenate([_edges(polygon) for polygon in [*self.polygons, _BORDER]])
        return edges[np.hypot(edges[:, 2], edges[:, 3]) > 1e-12]

    def is_free(self, points: np.ndarray) -> np.ndarray:
        """Whether each of [n, 2] points is on the board and outside every obstacle."""
        free = np.asarray(((points > 0) & (points < 1)).all(1))
        for polygon in self.polygons:
            near = ((points >= polygon.min(0)) & (points <= polygon.max(0))).all(1)
            free[near] &= ~_inside(points[near], polygon)
        return free


def _edges(polygon: np.ndarray) -> np.ndarray:
    return np.hstack([polygon, np.roll(polygon, -1, 0) - polygon])


def _inside(points: np.ndarray, polygon: np.ndarray) -> np.ndarray:
    """The even-odd rule, with a ray toward +x."""
    x, y = points.T
    inside = np.zeros(len(points), bool)
    for (x0, y0), (x1, y1) in zip(polygon, np.roll(polygon, -1, 0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside


def read_board(board: str) -> str:
    """Return the text of the built-in board or of a file."""
    path = Path(__file__).with_name("simple.cfg") if board == "simple" else board
    return read_text(path, "a .cfg or .toml board file, or simple")


def parse_board(text: str, source: str) -> Board:
    entries: dict[str, list[tuple[str, np.ndarray]]] = {keyword: [] for keyword in _FORMS}
    sizes = dict.fromkeys(_FORMS, 0)
    lines = text.split("\n")
    for where, words in toml_entries(text, source) if is_toml(text) else _lines(lines, source):
        keyword, values = _entry(words, where)
        if keyword in ("ball", "target") and entries[keyword]:
            raise InputError(f"{where}: a second {keyword} line. A board has exactly one.")
        entries[keyword].append((where, values))
        sizes[keyword] += len(values) // 2
        limit, unit = (MAX_EDGES, "edges") if keyword == "polygon" else (MAX_POINTS, f"{keyword}s")
        if sizes[keyword] > limit:
            raise InputError(f"{where}: the board is over the limit of {limit:,} {unit}.")
    for keyword in ("ball", "target", "start"):
        if not entries[keyword]:
            raise InputError(f"{source}, lines 1 to {len(lines)}: no '{_FORMS[keyword]}' line.")

    def points(keyword: str) -> np.ndarray:
        return np.concatenate([[], *(values for _, values in entries[keyword])]).reshape(-1, 2)

    board = Board(
        ball_radius=float(entries["ball"][0][1][0]),
        hole=entries["target"][0][1],
        starts=points("start"),
        polygons=[values.reshape(-1, 2) for _, values in entries["polygon"]],
        landmarks=points("landmark"),
    )
    for keyword in ("target", "start", "landmark"):
        for where, values in entries[keyword]:
            require_free(
                board, values[: len(values) // 2 * 2].reshape(-1, 2), f"{where}: {keyword}"
            )
    return board


def _lines(lines: list[str], source: str) -> Iterator[tuple[str, list[str]]]:
    for number, line in enumerate(lines, 1):
        if words := line.partition("#")[0].split():
            yield f"{source}, line {number}", words


def require_free(board: Board, points: np.ndarray, what: str) -> None:
    blocked = points[~board.is_free(points)]
    if len(blocked):
        x, y = blocked[0]
        reason = "inside an obstacle" if 0 < x < 1 and 0 < y < 1 else "off the board (0 to 1)"
        raise InputError(f"{what} ({x:g}, {y:g}) is {reason}.")


def _entry(words: list[str], where: str) -> tuple[str, np.ndarray]:
    keyword = words[0].lower()
    if keyword not in _FORMS:
        raise InputError(
            f"{where}: unknown keyword {words[0][:40]!r}. Expected one of {', '.join(_FORMS)}."
            + suggestion(keyword, _FORMS)
        )
    values = np.array([_number(word, where) for word in words[1:]])
    count = len(values)
    expected = f"Expected '{_FORMS[keyword]}'."
    if keyword not in ("ball", "target") and count % 2:
        raise InputError(f"{where}: an odd number of coordinates ({count}). {expected}")
    fits = {"ball": count == 1, "target": count == 3, "polygon": count >= 6}
    if not fits.get(keyword, count >= 2):
        raise InputError(f"{where}: {count} numbers. {expected}")
    if keyword == "ball" and not MIN_BALL <= values[0] <= MAX_BALL:
        raise InputError(f"{where}: ball radius {values[0]:g}. Expected {MIN_BALL} to {MAX_BALL}.")
    if keyword == "target" and not 0 < values[2] < 1:
        raise InputError(f"{where}: target radius {values[2]:g}. Expected above 0 and below 1.")
    if keyword == "polygon" and (np.abs(values - 0.5) > 1.5).any():
        raise InputError(f"{where}: a corner lies far off the board, which spans 0 to 1.")
    return keyword, values


def _number(word: str, where: str) -> float:
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", word):
        return float(word)
    if "," in word:
        # "0,1" could be one number or two.
        raise InputError(
            f"{where}: {word[:40]!r} has a comma. Write a decimal point, not a decimal comma, "
            "and separate numbers with spaces."
        )
    raise InputError(f"{where}: {word[:40]!r} is not a number.")

"""Cliffwalk's built-in layouts, and the reader of layout files."""

import re

import numpy as np

from qbeta_torch.errors import InputError, suggestion
from qbeta_torch.files import read_text

MAX_CELLS = 40_000

LAYOUTS = {
    "border": """
        G.CCCCCCCC
        .........C
        C........C
        C........C
        C........C
        C....S...C
        C........C
        C........C
        C........C
        CCCCCCCCCC
    """,
    "switchback": """
        G........C
        C........C
        CCCCCCC..C
        C........C
        C........C
        C..CCCCCCC
        C........C
        C........C
        C.......SC
        CCCCCCCCCC
    """,
}


def read_layout(layout: str, built_in: dict[str, str] = LAYOUTS) -> str:
    """Return the text of a built-in layout or of a file."""
    if layout in built_in:
        return built_in[layout]
    try:
        return read_text(layout, f"a layout file or one of {', '.join(built_in)}")
    except InputError as error:
        raise InputError(f"{error}{suggestion(str(layout), built_in)}") from None


def parse_layout(text: str, source: str, walls: bool = False) -> np.ndarray:
    """Return the cells as an array of "S", "G", "." and either "C" or, with `walls`, "#"."""
    rows: list[str] = []
    start_line = None
    for number, line in enumerate(text.split("\n"), 1):
        where = f"{source}, line {number}"
        row = _walled_row(line, where) if walls else _row(line, where)
        if not row:
            continue
        if rows and len(row) != len(rows[0]):
            raise InputError(f"{where}: {len(row)} cells, but the first row has {len(rows[0])}.")
        if row.count("S") > (0 if start_line else 1):
            raise InputError(f"{where}: a second start S. A layout has exactly one.")
        if "S" in row:
            start_line = number
        rows.append(row)
        if len(rows) * len(row) > MAX_CELLS:
            raise InputError(f"{where}: the layout is over the limit of {MAX_CELLS:,} cells.")
    for letter, meaning in (("S", "start"), ("G", "goal"))[: 1 if walls else 2]:
        if not any(letter in row for row in rows):
            raise InputError(
                f"{source}, lines 1 to {number}: no {meaning}. Mark one with {letter}."
            )
    return np.array([list(row) for row in rows])


def _row(line: str, where: str) -> str:
    # Many grid formats draw walls with "#". Taking such a row for a comment would lose it.
    spaced = re.fullmatch(r"#(\s+[#.CGS]){2,}", line.strip(), re.IGNORECASE) and "." in line
    if spaced or re.fullmatch(r"#[#.CGS]*[.CGS][#.CGS]*", line.strip(), re.IGNORECASE):
        raise InputError(
            f"{where}: '#' is not a cell. For a comment, put a space after it, and words."
        )
    row = "".join(re.split(r"(?:^|\s)#", line, maxsplit=1)[0].split())
    if unknown := re.search(r"[^.CGScgs]", row):
        raise InputError(
            f"{where}: unknown cell {unknown[0]!r}. Expected S (start), G (goal), C (cliff) or '.'."
        )
    return row.upper()


def _walled_row(line: str, where: str) -> str:
    """Here "#" is a wall, and starts a comment only before a space and text that is not cells."""
    comment = re.search(r"(?:^|\s)#\s(?=[^#]*[^#.SGsg\s])", line)
    if re.fullmatch(r"#(\s+\S)+\s+#", line.strip()) and "." in line:  # a row with a mistyped cell
        comment = None
    row = "".join(line[: comment.start() if comment else None].split())
    if unknown := re.search(r"[^#.GSgs]", row):
        raise InputError(
            f"{where}: unknown cell {unknown[0]!r}. Expected S (start), G (goal), # (wall) or '.'."
        )
    return row.upper()

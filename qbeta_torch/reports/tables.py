"""Rows as CSV and as Markdown. Users' text stays text in both."""

import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qbeta_torch.files import replacing

Row = dict[str, Any]


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    text, columns = io.StringIO(), _columns(rows)
    writer = csv.writer(text)  # it quotes only the line ends that it writes itself
    writer.writerow(map(_csv_cell, columns))
    writer.writerows([_csv_cell(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def markdown_table(rows: Sequence[Row], raw: bool = False) -> str:
    """With `raw`, for a terminal: nothing in it will be read as markup."""
    columns, show = _columns(rows), one_line if raw else markdown_text
    lines = [columns, *([row.get(column, "") for column in columns] for row in rows)]
    cells = [[show(cell) for cell in line] for line in lines]
    widths = [max(3, *map(len, column)) if raw else 3 for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)


def one_line(value: Any) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def markdown_text(value: Any) -> str:
    # Within a word an underscore is no markup, and brackets make a link only before a bracket.
    return re.sub(r"[\\`*|<>&$~]|(?<!\w)_|\](?=[(\[])", r"\\\g<0>", one_line(value))


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def _csv_cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    # A spreadsheet would run these as formulas.
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-=+@]", value) else value

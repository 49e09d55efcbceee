"""Boards in the TOML form of the package pynball-rl."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

from qbeta_torch.domains.pinball.physics import DRAG, SUBSTEPS
from qbeta_torch.errors import InputError, brief, suggestion

PHYSICS = {
    "step_duration": SUBSTEPS,
    "drag": DRAG,
    "stddev_x": 0,
    "stddev_y": 0,
    "allow_noop": True,
}
KEYS = ("seed", "ball", "target", "obstacles", *PHYSICS)  # the run's own seed replaces the file's


def is_toml(text: str) -> bool:
    return bool(re.search(r"^\s*\[+\s*(ball|target|obstacles)\s*\]", text, re.I | re.M))


def toml_entries(text: str, source: str) -> Iterator[tuple[str, list[str]]]:
    """Yield where each entry is, and its words as a line of a .cfg file would have them."""
    try:
        board = _lower_keys(tomllib.loads(text.replace("\xa0", " ")))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{source} is not valid TOML: {error}.") from None
    for key, value in board.items():
        if key not in KEYS:
            raise InputError(f"{source}: unknown key {brief(key)}.{suggestion(key, KEYS)}")
        if key in PHYSICS and value != PHYSICS[key]:
            raise InputError(
                f"{source}: {key} = {brief(value)} cannot be honoured. This simulator has "
                f"{key} = {str(PHYSICS[key]).lower()}."
            )

    def words(table: Any, name: str, key: str, pairs: bool = False) -> list[str]:
        if not isinstance(table, dict) or key not in table:
            raise InputError(f"{source}: [{name}] needs {key}.")
        value = table[key] if isinstance(table[key], list) else [table[key]]
        if pairs and not all(isinstance(pair, list) and len(pair) == 2 for pair in value):
            raise InputError(f"{source}: [{name}] {key} = {brief(value)}. Expected [[x, y], …].")
        return [str(number) for item in value for number in (item if pairs else [item])]

    ball, target = board.get("ball"), board.get("target")
    yield f"{source}, [ball]", ["ball", *words(ball, "ball", "radius")]
    yield f"{source}, [ball]", ["start", *words(ball, "ball", "starts", pairs=True)]
    hole = words(target, "target", "location") + words(target, "target", "radius")
    yield f"{source}, [target]", ["target", *hole]
    obstacles = board.get("obstacles", [])
    for number, obstacle in enumerate(obstacles if isinstance(obstacles, list) else [obstacles], 1):
        corners = words(obstacle, "obstacles", "points", pairs=True)
        yield f"{source}, obstacle {number}", ["polygon", *corners]


def _lower_keys(value: Any) -> Any:
    if isinstance(value, dict):
        return {key.lower(): _lower_keys(inner) for key, inner in value.items()}
    return [_lower_keys(inner) for inner in value] if isinstance(value, list) else value

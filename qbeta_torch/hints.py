"""Spells the commands that messages suggest, so that they can be pasted as they are."""

import os
import shlex


def program(name: str) -> str:
    """How to call a command of this environment: the `run` script leaves it unactivated."""
    prefix = os.environ.get("QBETA_COMMAND_PREFIX")
    return f"{shlex.quote(prefix)} {name}" if prefix else name

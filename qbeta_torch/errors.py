"""The errors that the command line prints without a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A setting, file, environment or option that cannot be used, and why."""


class RunError(RuntimeError):
    """A run that had to stop. Its last good checkpoint is kept."""


class DivergedError(RunError):
    """Learning has blown up, so the agent as it stands is not worth saving."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean …?" if `word` is a near miss of a known one, else ""."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.7)
    return f" Did you mean {by_lower_case[close[0]]}?" if close else ""


def brief(value: object, limit: int = 200) -> str:
    """Show a value on one line, with control characters escaped."""
    text = " ".join(repr(value.tolist() if hasattr(value, "tolist") else value).split())
    return text if len(text) <= limit else text[: limit - 1] + "…"

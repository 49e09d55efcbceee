"""Ties what is cached on disk to the source that made it."""

import hashlib
from functools import cache
from pathlib import Path


@cache
def fingerprint(*patterns: str) -> str:
    """Return a digest of the package's files that match any of the glob patterns."""
    package, digest = Path(__file__).parent, hashlib.sha256()
    matches = {pattern: list(package.glob(pattern)) for pattern in patterns}
    # After a file has moved, its changes would no longer invalidate anything.
    if unmatched := [pattern for pattern, paths in matches.items() if not paths]:
        raise FileNotFoundError(f"No file of the package matches {unmatched[0]!r}.")
    for path in sorted(path for paths in matches.values() for path in paths):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]

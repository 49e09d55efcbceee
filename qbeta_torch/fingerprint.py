"""Ties what is cached on disk to the source that made it."""

import hashlib
from functools import cache
from pathlib import Path


@cache
def fingerprint(*patterns: str) -> str:
    """Of the package's files that match any of the glob patterns."""
    package, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(path for pattern in patterns for path in package.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]

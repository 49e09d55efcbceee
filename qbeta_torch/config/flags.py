"""Hydra's flags on the command line of `qbeta train`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import NoReturn

from qbeta_torch.errors import InputError, brief

TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}.")


def read_flags(arguments: Sequence[str]) -> tuple[Namespace, list[str]]:
    """Return the flags, and the overrides among them."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--cfg", "-c", nargs="?", const="job", choices=("job", "hydra", "all"))
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--package", "-p")
    parser.add_argument("--info", "-i", nargs="?", const="all", choices=TOPICS)
    parser.add_argument("--config-dir", "-cd", action="append", default=[])
    parser.add_argument("--config-name", "-cn")
    flags, words = parser.parse_known_args(arguments)
    if (flags.resolve or flags.package) and not flags.cfg:
        raise InputError(f"{'--resolve' if flags.resolve else '--package'} goes with --cfg job.")
    return flags, without_flags(words)


def without_flags(words: list[str]) -> list[str]:
    if unknown := [word for word in words if word.startswith("-")]:
        raise InputError(
            f"Unknown flag {brief(unknown[0])}. Settings are key=value, without dashes, and a "
            "file of settings is config=FILE."
        )
    return words

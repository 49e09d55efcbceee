"""Gymnasium's observation spaces as plain arrays."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.domains.parts import Hint, Leaf, Reading
from qbeta_torch.domains.text import TextBytes, as_bytes
from qbeta_torch.errors import InputError

# A batch in the form of Gymnasium's vector API: an array, or a tuple or dict of batches.
Observations = Any
Path = tuple[Any, ...]  # the keys and indices that lead to a leaf


def take(observations: Observations, rows: Any) -> Observations:
    """Index every array of a batch along its first axis."""
    if isinstance(observations, dict):
        return {key: take(value, rows) for key, value in observations.items()}
    if isinstance(observations, tuple):
        return tuple(take(value, rows) for value in observations)
    return observations[rows]


def stacked(observations: Sequence[Any]) -> Observations:
    """Return a batch of single observations."""
    first = observations[0]
    if isinstance(first, dict):
        return {key: stacked([each[key] for each in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(stacked, zip(*observations, strict=True)))
    return np.asarray(observations)


def batch_size(observations: Observations) -> int:
    if isinstance(observations, dict):
        return batch_size(tuple(observations.values()))
    if isinstance(observations, tuple):
        return max(map(batch_size, observations), default=0)
    return len(observations)


def checksum(value: Any, start: int = 0) -> int:
    """Of all the numbers in an observation, a batch, or a tuple of those."""
    if not isinstance(value, dict | tuple):
        return zlib.crc32(np.ascontiguousarray(value).data, start)
    for inner in value.values() if isinstance(value, dict) else value:
        start = checksum(inner, start)
    return start


class ObservationLayout:
    """Splits batches of observations into one array per leaf of their space."""

    def __init__(
        self,
        space: gym.Space[Any],
        reading: Reading | None = None,
        hints: Mapping[Path, Hint] | None = None,
        order: Sequence[str] = (),
    ) -> None:
        """`order` names the leaves as a trained network takes them."""
        places = {name: place for place, name in enumerate(order)}
        self.space, self.reading = space, reading or Reading()
        self.leaves = {
            path: Leaf(leaf, _name(path), self.reading, (hints or {}).get(path, Hint()))
            for path, leaf in sorted(leaves(space), key=lambda each: places.get(_name(each[0]), 0))
            if 0 not in (leaf.shape or ())
        }
        if not self.leaves:
            raise InputError(f"The observation space {space} is empty.")
        self.names = [leaf.name for leaf in self.leaves.values()]
        self.parts = [leaf.part for leaf in self.leaves.values()]
        kinds = {"planes": {"planes"}, "codes": {"codes", "category"}}.get(
            str(self.reading.observe_as)
        )
        if kinds and not any(part.kind in kinds for part in self.parts):
            raise InputError(
                f"domain.observe_as={self.reading.observe_as} fits no part of {space}. Planes "
                "have two to four axes, and codes are whole numbers with up to 256 values."
            )

    def split(self, observations: Observations) -> list[np.ndarray]:
        """Return the stored form of a batch, refusing values that would be stored wrongly."""
        return [
            leaf.stored(np.asarray(follow(observations, path)))
            for path, leaf in self.leaves.items()
        ]

    def as_batch(self, observations: Any) -> tuple[Observations, bool]:
        """Take a user's batch or single observation; return a batch, and whether it was single."""
        path, leaf = next(iter(self.leaves.items()))
        try:
            if isinstance(self.space, spaces.Dict) and isinstance(observations, list):
                observations = stacked(observations)
            first = follow(observations, path)
            first = as_bytes(first) if isinstance(leaf.space, TextBytes) else first
            single = np.shape(first) == leaf.space.shape
            return _as_batch(observations, self.space, single), single
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            fault = f"it has no entry {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"Expected an observation of {self.space}, or a batch of them: {fault}"
            ) from None


def _as_batch(value: Any, space: gym.Space[Any], single: bool) -> Observations:
    if isinstance(space, spaces.Dict):
        return {key: _as_batch(value[key], inner, single) for key, inner in space.items()}
    if isinstance(space, spaces.Tuple):
        if not len(space):  # it stands in the place of text
            return ()
        return tuple(_as_batch(v, inner, single) for v, inner in zip(value, space, strict=True))
    value = as_bytes(value) if isinstance(space, TextBytes) else value
    array = np.asarray(value)[None] if single else np.asarray(value)
    if array.ndim == 0 or array.shape[1:] != space.shape:
        raise ValueError(f"got shape {np.shape(value)}")
    converted = array.astype(space.dtype)
    if converted.dtype.kind != "f" and not np.array_equal(converted, array):
        raise ValueError(f"got values that are not {space.dtype}")
    return converted


def _name(path: Path) -> str:
    return "observation" + "".join(f"[{key!r}]" for key in path)


def leaves(space: gym.Space[Any], path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, inner in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from leaves(inner, (*path, key))
    else:
        yield path, space


def follow(value: Any, path: Path) -> Any:
    for key in path:
        value = value[key]
    return value

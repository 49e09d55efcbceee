"""Gymnasium's spaces as plain arrays."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.errors import InputError, brief

# A batch in the form of Gymnasium's vector API: an array, or a tuple or dict of batches.
Observations = Any

MAX_ACTIONS = 4096
MAX_CATEGORIES = 1_000_000


def take(observations: Observations, rows: Any) -> Observations:
    """Index every array of a batch along its first axis."""
    if isinstance(observations, dict):
        return {key: take(value, rows) for key, value in observations.items()}
    if isinstance(observations, tuple):
        return tuple(take(value, rows) for value in observations)
    return observations[rows]


def batch_size(observations: Observations) -> int:
    if isinstance(observations, dict):
        return batch_size(next(iter(observations.values())))
    if isinstance(observations, tuple):
        return batch_size(observations[0])
    return len(observations)


@dataclass(frozen=True)
class Part:
    """One leaf of an observation space, as it is stored."""

    kind: Literal["real", "category", "image"]
    shape: tuple[int, ...]  # flat, or (channels, height, width)
    sizes: tuple[int, ...] = ()  # of each category

    @property
    def dtype(self) -> type:
        return {"real": np.float32, "category": np.int64, "image": np.uint8}[self.kind]


class ObservationLayout:
    """Splits batches of observations into one array per leaf of their space."""

    def __init__(self, space: gym.Space[Any]) -> None:
        self.space = space
        self._leaves = list(_leaves(space, ()))
        if not self._leaves:
            raise InputError(f"The observation space {space} is empty.")
        self.parts = [_part(leaf, path) for path, leaf in self._leaves]

    def split(self, observations: Observations) -> list[np.ndarray]:
        """Return the stored form of a batch, refusing values that would be stored wrongly."""
        return [
            _stored(np.asarray(_follow(observations, path)), leaf, part)
            for (path, leaf), part in zip(self._leaves, self.parts, strict=True)
        ]

    def as_batch(self, observations: Any) -> tuple[Observations, bool]:
        """Take a user's batch or single observation; return a batch, and whether it was single."""
        path, leaf = self._leaves[0]
        try:
            single = np.shape(_follow(observations, path)) == leaf.shape
            return _as_batch(observations, self.space, single), single
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"Expected an observation of {self.space}, or a batch of them: {error}"
            ) from None


def _as_batch(value: Any, space: gym.Space[Any], single: bool) -> Observations:
    if isinstance(space, spaces.Dict):
        return {key: _as_batch(value[key], inner, single) for key, inner in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_as_batch(v, inner, single) for v, inner in zip(value, space, strict=True))
    array = np.asarray(value)[None] if single else np.asarray(value)
    if array.ndim == 0 or array.shape[1:] != space.shape:
        raise ValueError(f"got shape {np.shape(value)}")
    converted = array.astype(space.dtype)
    if converted.dtype.kind != "f" and not np.array_equal(converted, array):
        raise ValueError(f"got values that are not {space.dtype}")
    return converted


def _leaves(space: gym.Space[Any], path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, inner in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from _leaves(inner, (*path, key))
    else:
        yield path, space


def _follow(value: Any, path: tuple[Any, ...]) -> Any:
    for key in path:
        value = value[key]
    return value


def _channels_last(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] <= shape[0]


def _part(space: gym.Space[Any], path: tuple[Any, ...]) -> Part:
    name = "observation" + "".join(f"[{key!r}]" for key in path)
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()
        if sum(sizes) > MAX_CATEGORIES:
            raise InputError(f"{name} has {sum(sizes):,} values; the limit is {MAX_CATEGORIES:,}.")
        return Part("category", (len(sizes),), tuple(sizes))
    if not isinstance(space, spaces.Box | spaces.MultiBinary):
        raise InputError(
            f"{name} is a {type(space).__name__} space, which has no fixed size. Wrap the "
            "environment to drop or encode it, for example with gymnasium's FilterObservation."
        )
    shape = space.shape
    if space.dtype == np.uint8 and len(shape) in (2, 3):
        image = (shape[2], *shape[:2]) if _channels_last(shape) else (1, *shape)[-3:]
        if min(image[1:]) >= 3:
            return Part("image", image)
    return Part("real", (math.prod(shape),))


def _stored(array: np.ndarray, space: Any, part: Part) -> np.ndarray:
    if part.kind == "image" and _channels_last(space.shape):
        array = array.transpose(0, 3, 1, 2)
    array = np.ascontiguousarray(array, part.dtype).reshape(len(array), *part.shape)
    if part.kind == "category":
        array = array - np.ravel(space.start)
        outside = ((array < 0) | (array >= part.sizes)).any(1)
        if outside.any():
            found = array[outside][0] + np.ravel(space.start)
            raise InputError(f"The observation {brief(found.squeeze())} is outside {space}.")
    return array


class Actions:
    """Inside the package, a finite space's actions are indices from 0 and a Box's are arrays."""

    def __init__(self, space: gym.Space[Any]) -> None:
        self.space = space
        self._table = None if isinstance(space, spaces.Box) else _enumerate(space)
        self.count = 0 if self._table is None else len(self._table)  # 0: continuous
        self._index = {
            tuple(np.ravel(action).tolist()): index
            for index, action in enumerate(() if self._table is None else self._table)
        }

    def empty(self, size: int) -> np.ndarray:
        if self.count:
            return np.zeros(size, np.int64)
        return np.zeros((size, *(self.space.shape or ())), self.space.dtype)

    def to_env(self, actions: Any) -> np.ndarray:
        return actions if self._table is None else self._table[actions]

    def from_env(self, action: Any) -> Any:
        """Convert one action, or return None if it is not in the space."""
        array = np.asarray(action)
        if array.dtype.kind not in "biuf" or array.size != math.prod(self.space.shape or ()):
            return None
        if self.count:
            return self._index.get(tuple(array.ravel().tolist()))
        array = array.astype(self.space.dtype).reshape(self.space.shape or ())
        return array if np.isfinite(array).all() and self.space.contains(array) else None

    def uniform(self, size: int, masks: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
        """Draw among the allowed actions."""
        if masks is not None:
            return draw_among(masks, rng)
        if isinstance(self.space, spaces.Box):
            drawn = rng.uniform(self.space.low, self.space.high, (size, *self.space.shape))
            return drawn.astype(self.space.dtype)
        return rng.integers(self.count, size=size)


def draw_among(allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one true column per row, uniformly."""
    return np.where(allowed, rng.random(allowed.shape), -1.0).argmax(1)


def _enumerate(space: gym.Space[Any]) -> np.ndarray:
    if isinstance(space, spaces.Discrete):
        starts, sizes = [int(space.start)], [int(space.n)]
    elif isinstance(space, spaces.MultiDiscrete):
        starts, sizes = space.start.ravel().tolist(), space.nvec.ravel().tolist()
    elif isinstance(space, spaces.MultiBinary):
        starts, sizes = [0] * math.prod(space.shape), [2] * math.prod(space.shape)
    else:
        raise InputError(
            f"The action space {space} is not supported. Wrap the environment so that it is "
            "Discrete, MultiDiscrete, MultiBinary or Box."
        )
    if math.prod(sizes) > MAX_ACTIONS:
        raise InputError(f"{space} has {math.prod(sizes):,} actions; the limit is {MAX_ACTIONS:,}.")
    ranges = [range(start, start + size) for start, size in zip(starts, sizes, strict=True)]
    return np.array(list(itertools.product(*ranges)), space.dtype).reshape(-1, *(space.shape or ()))

"""How each leaf of an observation space is read: as numbers, categories, planes or codes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.domains.text import MAX_WORDS, TextBytes, words_of
from qbeta_torch.errors import InputError, brief

MAX_CATEGORIES = 1_000_000
MAX_GUESSED_CODES = 64  # integers with a wider range are taken for intensities
MIN_SIDE = 3  # of a plane
MIN_LONE_SIDE = 10  # of a two-axis array that is not bytes: smaller ones are often stacked vectors
PICTURE_SIDES = (64, 32, MIN_SIDE)  # the least, for real numbers: see `_is_table`
MIN_TABLE = 100  # numbers. With fewer, a network finds those that matter unaided
PICTURE_BOUNDS = ((0, 1), (-1, 1), (0, 255))
MAX_MARKED_SIZE, MAX_MARKED_SHARE = 16, 0.15  # along any axis, and of the cells
FAR = 1000  # times its spread from 0, a number would keep too few digits in 32 bits


@dataclass(frozen=True)
class Part:
    """One leaf of an observation space, as it is stored.

    An "image" is planes as they are read where `observe_as` is null, with their own convolutions.
    No leaf is read as "flags": those are the agent's memory.
    """

    kind: Literal["real", "category", "image", "planes", "codes", "flags", "text"]
    shape: tuple[int, ...]  # flat, or (channels, height, width)
    sizes: tuple[int, ...] = ()  # of each category, or of the codes in one cell
    floats: bool = False  # planes that do not fit in bytes
    shaded: bool = True  # planes of many shades, and not of a few values such as 0 and 1
    frames: int = 1  # stacked frames among the channels, the oldest first
    marks: bool = False  # small planes of flags, of which few are set
    table: bool = False  # many real numbers, of which few may matter

    @property
    def dtype(self) -> type:
        if self.kind == "text":
            return np.int32
        if self.kind == "real" or self.floats:
            return np.float32
        return np.int64 if self.kind == "category" else np.uint8

    def __str__(self) -> str:
        if self.kind == "real":
            return f"{self.shape[0]:,} number{'s' * (self.shape[0] != 1)}"
        if self.kind == "text":
            return f"text of up to {self.shape[0]} words"
        if self.kind == "category":
            return f"categories with {sum(self.sizes):,} values in all"
        if self.kind == "codes":
            return f"{self.shape[0] // len(self.sizes):,} cells of {len(self.sizes)} codes"
        stack = f" ({self.frames} stacked frames)" if self.frames > 1 else ""
        return "{} planes of {} x {}".format(*self.shape) + stack


class Hint(NamedTuple):
    """What a domain knows of a leaf, and its space does not say."""

    code_sizes: tuple[int, ...] = ()  # it holds codes, with this many values along its last axis
    stacked: bool = False  # its first axis is a stack of frames
    grid_width: int = 0  # it numbers the cells of a grid, row by row


class Reading(NamedTuple):
    """The settings `domain.observe_as` and `domain.channel_axis`, and what a run adds to them."""

    observe_as: str | None = None
    channel_axis: str | None = None
    tables: bool = False  # "auto" tells tables of real numbers from pictures
    offsets: Mapping[str, list[float]] = {}  # by a leaf's name: see `offset_for`
    marked: Sequence[str] = ()  # the names of leaves: see `has_few_marks`


def offset_for(space: gym.Space[Any], samples: Sequence[np.ndarray]) -> list[float] | None:
    """What to subtract from wide numbers, such as dates, so that 32 bits keep their differences."""
    if not isinstance(space, spaces.Box) or np.can_cast(space.dtype, np.float32):
        return None
    values = np.nan_to_num(np.array(samples, float).reshape(len(samples), -1))
    centre = np.median(values, 0)
    spread = np.median(np.abs(values - centre), 0)
    far = np.abs(centre) > FAR * np.where(spread > 0, spread, 1)
    return np.where(far, centre, 0).tolist() if far.any() else None


def has_few_marks(samples: Sequence[np.ndarray]) -> bool:
    """Whether these are small, sparse planes of flags, of which one marks a single place.

    That is how a game shows a player among objects. A board of stones is left to convolutions.
    """
    planes = np.array(samples)
    if (
        planes.ndim != 4
        or planes.dtype.kind not in "biu"
        or max(planes.shape[1:]) > MAX_MARKED_SIZE
    ):
        return False
    counts = np.count_nonzero(planes, (1, 2) if _channels_last(planes.shape[1:]) else (2, 3))
    has_a_player = counts.shape[1] > 1 and (counts == 1).all(0).any()
    return bool(has_a_player and counts.sum() <= MAX_MARKED_SHARE * planes.size)


class Leaf:
    """Converts batches of one leaf to their stored form."""

    def __init__(self, space: gym.Space[Any], name: str, reading: Reading, hint: Hint) -> None:
        self.space: Any = space
        self.name = name
        self.channels_last = False
        self.grid_width = 0
        self.lowest: Any = 0
        if isinstance(space, TextBytes):
            self.part = Part("text", (MAX_WORDS,))
        elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            self.part = self._read_categories(reading, hint)
        elif isinstance(space, spaces.Box | spaces.MultiBinary):
            self.part = self._read_array(reading, hint)
        else:
            raise InputError(
                f"{name} is a {type(space).__name__} space, which has no fixed size. Wrap the "
                "environment to drop or encode it, for example with gymnasium's FilterObservation."
            )
        self.offset: np.ndarray | None = None
        if name in reading.offsets and self.part.dtype == np.float32:
            self.offset = np.array(reading.offsets[name]).reshape(self.space.shape)
        cells = self.part.shape[0] // max(len(self.part.sizes), 1)
        self._limits = np.tile(self.part.sizes, cells).astype(np.int32)
        self._shifts = self.part.kind == "category" or bool(np.any(self.lowest))

    @property
    def zero(self) -> Any:
        """The flat value that is stored as 0."""
        return self.lowest if self.offset is None else self.offset.ravel()

    def stored(self, array: np.ndarray) -> np.ndarray:
        part = self.part
        if part.kind == "text":
            return words_of(array)
        if self.offset is not None:
            array = array - self.offset
        if self.grid_width:
            self._require_within(array[:, None], np.array([self.space.n]))
            array = np.stack(np.divmod(array, self.grid_width), 1)
        elif part.kind in ("planes", "image"):
            if not part.floats and array.dtype not in (np.uint8, bool):  # a byte would wrap around
                self._require_within(array.reshape(len(array), -1), np.array(256))
            array = np.moveaxis(array, -1, -3) if self.channels_last else array
        elif part.sizes:
            array = array.reshape(len(array), *part.shape)
            if self._shifts:
                array = array.astype(np.int64) - self.lowest
            self._require_within(array, self._limits)
        return np.ascontiguousarray(array, part.dtype).reshape(len(array), *part.shape)

    def _require_within(self, values: np.ndarray, limits: np.ndarray) -> None:
        if (outside := (values < 0) | (values >= limits)).any():
            found = (values[outside.any(1).argmax()] + self.lowest).squeeze()
            read = f", read as {self.part}" if self.part.kind == "codes" else ""
            raise InputError(f"The {self.name} {brief(found)} is outside {self.space}{read}.")

    def _read_categories(self, reading: Reading, hint: Hint) -> Part:
        space = self.space
        if hint.grid_width and reading.observe_as in ("auto", "vector"):
            self.grid_width = hint.grid_width
            return Part("real", (2,))
        self.lowest = np.ravel(space.start)
        sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()
        if reading.observe_as in ("auto", "codes") and len(space.shape) > 1 and max(sizes) <= 256:
            return self._codes(space.nvec)
        if sum(sizes) > MAX_CATEGORIES:
            raise InputError(
                f"{self.name} has {sum(sizes):,} values; the limit is {MAX_CATEGORIES:,}."
            )
        return Part("category", (len(sizes),), tuple(sizes))

    def _read_array(self, reading: Reading, hint: Hint) -> Part:
        space, how = self.space, reading.observe_as
        shape, flat = space.shape, Part("real", (math.prod(space.shape),))
        if how is None:
            return self._as_image() or flat
        if how == "vector":
            return flat
        low, high = (
            np.broadcast_to(getattr(space, *end), shape) for end in (("low", 0), ("high", 1))
        )
        whole = space.dtype.kind in "biu"
        counts = high.astype(float) - low + 1
        if hint.code_sizes and how != "planes":
            return Part("codes", flat.shape, hint.code_sizes)
        few = len(shape) > 1 and 2 < counts.max() <= MAX_GUESSED_CODES
        if whole and ((how == "codes" and counts.max() <= 256) or (how == "auto" and few)):
            self.lowest = low.ravel().astype(np.int64)
            return self._codes(counts.astype(int))
        if how == "codes" or len(shape) not in (2, 3, 4):
            return flat
        last = len(shape) > 2 and _channels_last(
            shape[-3:], reading.channel_axis, hint.stacked and len(shape) == 3
        )
        sides = shape[-3:-1] if last else shape[-2:]
        lone = len(shape) == 2 and (space.dtype != np.uint8 or hint.stacked)
        floats = not (whole and low.min() >= 0 and high.max() <= 255)
        is_small = min(sides) < (MIN_LONE_SIDE if lone else MIN_SIDE)
        if (
            how == "auto"
            and reading.tables
            and floats
            and (is_small or _is_table(sides, low, high))
        ):
            return replace(flat, table=flat.shape[0] >= MIN_TABLE and not hint.stacked)
        if how == "auto" and is_small:
            return flat
        self.channels_last = last
        frames = shape[0] if hint.stacked and len(shape) > 2 + last else 1
        planes = (flat.shape[0] // math.prod(sides), *sides)
        return Part(
            "planes",
            planes,
            floats=floats,
            shaded=floats or counts.max() > MAX_GUESSED_CODES,
            frames=frames,
            marks=how == "auto" and self.name in reading.marked and counts.max() == 2,
        )

    def _as_image(self) -> Part | None:
        shape = self.space.shape
        if self.space.dtype != np.uint8 or len(shape) not in (2, 3):
            return None
        last = len(shape) == 3 and shape[2] <= shape[0]
        image = (shape[2], *shape[:2]) if last else (1, *shape)[-3:]
        if min(image[1:]) < MIN_SIDE:
            return None
        self.channels_last = last
        return Part("image", image)

    def _codes(self, counts: np.ndarray) -> Part:
        """A short last axis of a grid lists one cell's codes, such as its object and colour."""
        per_cell = counts.shape[-1] if counts.ndim > 2 and _channels_last(counts.shape[-3:]) else 1
        return Part("codes", (counts.size,), tuple(counts.reshape(-1, per_cell).max(0).tolist()))


def _is_table(sides: tuple[int, ...], low: np.ndarray, high: np.ndarray) -> bool:
    """A table's cells each have their own meaning and scale, which convolutions would blur."""
    shaded = any((low == a).all() and (high == b).all() for a, b in PICTURE_BOUNDS)
    signs = shaded + (low.ndim > 2)  # of a picture. The fewer, the larger it must be
    return min(sides) < PICTURE_SIDES[signs]


def _channels_last(shape: tuple[int, ...], axis: str | None = None, stacked: bool = False) -> bool:
    if axis or stacked:
        return axis == "last"
    first, middle, last = shape
    if (first == middle) != (middle == last):  # two equal sides are the plane's
        return first == middle
    return last <= first

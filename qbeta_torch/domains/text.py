"""Text in observations: as padded bytes between environment and agent, and as hashed words."""

import re
from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qbeta_torch.errors import InputError, brief

MAX_BYTES, MAX_WORDS = 512, 64
BASE, MODULUS = 257, 2**31 - 1  # of a word's hash
# A word is a run of letters and digits, one mark, or one character of a script without spaces.
WORD = re.compile(rb"[\xe0-\xff][\x80-\xbf]*|(?:[0-9A-Za-z]|[\xc0-\xdf][\x80-\xbf]*)+|[!-~]")


class TextBytes(spaces.Box):
    """Text in UTF-8, padded with zeros. EnvPool gives it so, and it batches like any array."""

    def __init__(self) -> None:
        super().__init__(0, 255, (MAX_BYTES,), np.uint8)


def is_text(space: gym.Space[Any]) -> bool:
    # MiniGrid's MissionSpace is no Text, but says that it holds strings.
    return isinstance(space, spaces.Text) or getattr(space.dtype, "kind", "") == "U"


def as_bytes(text: Any) -> np.ndarray:
    """Return one text, or each of a batch, in the form of `TextBytes`."""
    if isinstance(text, str):
        return _encoded(text)
    array = np.asarray(text)
    if array.dtype.kind in "UO" and array.ndim == 1:
        return np.array([_encoded(str(each)) for each in array])
    if array.dtype != np.uint8 or not array.ndim or array.shape[-1] > MAX_BYTES:
        raise InputError(f"Expected text, not {brief(text)}.")
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, MAX_BYTES - array.shape[-1])])


def as_text(padded: np.ndarray) -> str:
    return padded.tobytes().rstrip(b"\0").decode(errors="replace")


def words_of(batch: np.ndarray) -> np.ndarray:
    """Return [N, MAX_WORDS] numbers, one for each word and then zeros. No vocabulary is needed."""
    return np.array([_words(row.tobytes()) for row in batch]).reshape(len(batch), MAX_WORDS)


@lru_cache(4096)
def _encoded(text: str) -> np.ndarray:
    data = text.encode(errors="replace")
    if len(data) > MAX_BYTES:
        raise _too_long(text, f"{len(data):,} bytes")
    return np.frombuffer(data.ljust(MAX_BYTES, b"\0"), np.uint8)


@lru_cache(4096)
def _words(data: bytes) -> np.ndarray:
    words, numbers = WORD.findall(data), np.zeros(MAX_WORDS, np.int32)
    if len(words) > MAX_WORDS:
        raise _too_long(data.rstrip(b"\0").decode(errors="replace"), f"{len(words)} words")
    for place, word in enumerate(words):
        powers = (byte * pow(BASE, index + 1, MODULUS) for index, byte in enumerate(word))
        numbers[place] = sum(powers) % MODULUS or 1
    return numbers


def _too_long(text: str, size: str) -> InputError:
    return InputError(
        f"The text {brief(text, 60)} has {size}. The agent reads up to {MAX_WORDS} words and marks "
        f"in {MAX_BYTES} bytes. Shorten it or, in a new run, leave it out: domain.read_text=false."
    )


def with_text(observation: Any, space: gym.Space[Any]) -> Any:
    """Return one observation as its environment gave it."""
    if isinstance(space, spaces.Dict):
        return {key: with_text(observation[key], inner) for key, inner in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(map(with_text, observation, space))
    if isinstance(space, TextBytes):
        return observation.tobytes().rstrip(b"\0").decode()
    return observation

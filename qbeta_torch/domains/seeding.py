"""Makes an episode follow from one number, though an environment is seeded only once.

Gymnasium asks for a seed at the first reset alone: later ones may pick a scenario, or rebuild a
simulator. So before each reset, the generators that the environment holds are restarted in place.
"""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
import torch

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
MAX_DEPTH, MAX_ITEMS = 4, 256  # of the search through an environment's attributes
STREAM_GAP = 0x9E3779B9  # between the seeds of one episode's generators


class SeededOnce(gym.Wrapper[Any, Any, Any, Any]):
    """Takes a seed at any reset, and passes on only the first.

    `every_reset` is for an environment that draws from entropy whenever it is given no seed.
    """

    def __init__(self, env: gym.Env[Any, Any], every_reset: bool = False) -> None:
        super().__init__(env)
        self._every_reset, self._begun = every_reset, False
        self._generators = generators_of(env)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if seed is None:
            return self.env.reset(options=options)
        main = self.unwrapped.np_random
        others = [each for each in self._generators if each is not main]
        for number, generator in enumerate([main, *others]):
            _restart(generator, (seed + number * STREAM_GAP) % 2**32)
        if self._begun and not self._every_reset:
            return self.env.reset(options=options)
        answer = self.env.reset(seed=seed, options=options)
        self._generators, self._begun = generators_of(self.env), True
        return answer


def _restart(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)


def seed_shared(seed: int) -> None:
    """Seed NumPy's and Python's global generators, which some environments draw from."""
    np.random.seed((seed - STREAM_GAP) % 2**32)  # noqa: NPY002
    random.seed(seed + 2**32)


def shared_draws() -> tuple[float, float]:
    """The next draws of the global generators, which tell their states apart."""
    return np.random.random(), random.random()  # noqa: NPY002


@contextmanager
def shared_kept() -> Iterator[None]:
    """Give the global generators their states back afterwards."""
    of_numpy, of_python = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(of_numpy)  # noqa: NPY002
        random.setstate(of_python)


def layers(env: gym.Env[Any, Any]) -> list[Any]:
    """The wrappers from the outside in, and then the environment itself."""
    return [env, *layers(env.env)] if isinstance(env, gym.Wrapper) else [env]


def generators_of(env: gym.Env[Any, Any]) -> list[Any]:
    found = (each for each in members(layers(env)) if isinstance(each, GENERATORS))
    return list({id(each): each for each in found}.values())


def members(objects: list[Any], apart_from: Sequence[Any] = ()) -> Iterator[Any]:
    """Yield what the objects hold, in attributes and small containers, to a modest depth."""
    seen = set(map(id, [*objects, *apart_from]))
    for _ in range(MAX_DEPTH):
        held = [inner for each in objects for inner in _contents(each)]
        yield from held
        objects = list({id(each): each for each in held if id(each) not in seen}.values())
        seen |= set(map(id, objects))


def _contents(value: Any) -> list[Any]:
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return list(items) if len(value) <= MAX_ITEMS else []
    if isinstance(value, (type, ModuleType, *GENERATORS)):
        return []
    return list(getattr(value, "__dict__", {}).values())

"""Reads logged episodes, and refuses those that do not fit the task."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qbeta_torch.domains.actions import Actions, Masks
from qbeta_torch.domains.conventions import MASK, observes_mask
from qbeta_torch.domains.packages import require_package
from qbeta_torch.domains.spaces import ObservationLayout, Observations, batch_size, stacked
from qbeta_torch.errors import InputError, brief


class Episode(NamedTuple):
    """T steps, with actions in the package's form."""

    observations: Observations  # [T + 1]
    actions: np.ndarray
    rewards: np.ndarray
    terminated: bool  # else it was cut short
    masks: Masks = None  # [T + 1, actions]


def read_episodes(demos: Any, layout: ObservationLayout, actions: Actions) -> list[Episode]:
    """`demos` is a Minari dataset, its folder or its local id, or a list of episodes."""
    given = _dataset(demos) if isinstance(demos, str) else demos
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise InputError(
            f"demos is {brief(given)}. Expected a list of episodes or a Minari dataset."
        )
    episodes = [_episode(each, index, layout, actions) for index, each in enumerate(given)]
    if not episodes:
        raise InputError("demos holds no episodes.")
    return episodes


def _dataset(location: str) -> Any:
    minari = require_package("minari", "minari", "Reading demos")
    folder = Path(location).expanduser()
    for place in (folder, minari.storage.get_dataset_path() / location):
        for data in (place / "data", place):
            if (data / "metadata.json").is_file():
                try:
                    return list(minari.MinariDataset(data))
                except (OSError, ValueError, LookupError, AssertionError) as error:
                    raise InputError(f"demos={location} cannot be read: {error}") from error
    raise InputError(
        f"demos={location} is neither the folder of a Minari dataset nor the id of a local one. "
        "Nothing is downloaded: `minari download` does that."
    )


def _episode(given: Any, index: int, layout: ObservationLayout, actions: Actions) -> Episode:
    @contextmanager
    def field(name: str) -> Iterator[Any]:
        value = given.get(name) if isinstance(given, Mapping) else getattr(given, name, None)
        if value is None and name != "infos":
            raise InputError(f"demos: episode {index} has no field {name}.")
        try:
            yield value
        except (InputError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"demos: episode {index}, field {name}: {error}") from None

    with field("rewards") as value:
        rewards = np.asarray(value, float).reshape(len(value)) if len(value) else np.zeros(0)
        if not (steps := len(rewards)) or not np.isfinite(rewards.astype(np.float32)).all():
            raise ValueError(f"expected a finite number for each step, not {brief(value)}.")
    for name in ("truncations", "terminations"):
        with field(name) as value:
            ends = np.asarray(value, float).ravel()
            if len(ends) != steps or ends[:-1].any() or ends[-1] not in (0, 1):
                raise ValueError(f"expected {steps} flags, of which only the last may be true.")
    with field("observations") as value:
        observations, single = layout.as_batch(stacked(value) if isinstance(value, list) else value)
        if (count := 1 if single else batch_size(observations)) != steps + 1:
            raise ValueError(f"it has {count}. Expected {steps + 1}, one more than the rewards.")
        if any(
            len(part) != count or not np.isfinite(part).all() for part in layout.split(observations)
        ):
            raise ValueError(f"expected {count} finite values in each entry.")
    with field("actions") as value:
        taken = actions.from_batch(value, steps)
    with field("infos") as value:
        masks = _masks(
            observations if observes_mask(layout.space) else value, layout, actions, count
        )
        if masks is not None and not (allowed := actions.allowed(taken, masks[:-1])).all():
            raise ValueError(f"its {MASK} forbids action {allowed.argmin()}.")
    return Episode(observations, taken, rewards, bool(ends[-1]), masks)


def _masks(holder: Any, layout: ObservationLayout, actions: Actions, count: int) -> Masks:
    """`holder` is a dict of all steps' entries, or a list of one dict for each step."""
    if isinstance(holder, Mapping) and MASK in holder:
        given = holder[MASK]
        if isinstance(given, dict):
            given = list(actions.columns.flags(given, count))
    elif isinstance(holder, list | tuple):
        given = [info[MASK] for info in holder if MASK in info]
    else:
        given = []
    if len(given) not in (0, count):
        raise ValueError(f"it has {len(given)} masks. Expected {count}, one for each observation.")
    joined = observes_mask(layout.space) or (
        isinstance(holder, Mapping) and isinstance(holder.get(MASK), dict)
    )
    return np.array([actions.mask(each, MASK, joined) for each in given]) if len(given) else None

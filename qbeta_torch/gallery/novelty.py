"""What the novelty option does when it runs alone, beside random actions."""

from collections.abc import Iterator
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from qbeta_torch.agent.actor import Actor
from qbeta_torch.discovery.cells import Cells
from qbeta_torch.domains.interface import Domain
from qbeta_torch.errors import InputError
from qbeta_torch.evaluation.episodes import play
from qbeta_torch.evaluation.pictures import draw_visits
from qbeta_torch.evaluation.video import rendering, write_gif
from qbeta_torch.evaluation.visits import VisitMap
from qbeta_torch.reports import plots

NAME = "the novelty option"
MAX_STEPS = 200
TEXT = (
    "The run discovered an option that seeks rarely visited states, and explored with it. Alone "
    "from an episode's start, for up to {steps} steps, it sees {own} different states, and random "
    "actions see {random}. These are means over {episodes} episodes, with their ranges. The option "
    "turns to new places as it goes, and this is only how it stood when it was saved."
)

Episode = list[Any]  # its observations


@dataclass(frozen=True)
class ShownNovelty:
    """What was written about the novelty option."""

    text: str
    figure: Path | None  # on domains that have a map
    clip: Path | None


def show_novelty(
    explorer: Actor, domain: Domain, out: Path, episodes: int, seed: int
) -> ShownNovelty:
    """`explorer` takes the option's actions."""
    at_random = replace(explorer, policy=replace(explorer.policy, greedy=False))
    with closing(domain.single()) as env:
        own, random = (
            [list(_observations(actor, env, seed + episode)) for episode in range(episodes)]
            for actor in (explorer, at_random)
        )
    seen = _states_seen(explorer, own + random)
    text = TEXT.format(
        steps=MAX_STEPS,
        own=_spread(seen[:episodes]),
        random=_spread(seen[episodes:]),
        episodes=episodes,
    )
    figure = _maps({"The novelty option": own, "Random actions": random}, domain)
    return ShownNovelty(
        text,
        plots.save(figure, out / "novelty.png") if figure else None,
        _clip(explorer, domain, out / "novelty.gif", seed),
    )


def _observations(actor: Actor, env: gym.Env[Any, Any], seed: int) -> Iterator[Any]:
    for moment in islice(play(actor, env, seed, explore=True), MAX_STEPS + 1):
        yield deepcopy(moment.observation)  # an environment may write over its last one


def _states_seen(actor: Actor, episodes: list[Episode]) -> list[int]:
    """States are told apart as the visit counts do it."""
    layout = actor.policy.describe.layout
    stored = [[layout.split(layout.as_batch(each)[0]) for each in episode] for episode in episodes]
    batches = [[np.concatenate(part) for part in zip(*each, strict=True)] for each in stored]
    cells = Cells(layout.parts)
    by_part = list(zip(*batches, strict=True))  # one grid serves all episodes
    cells.fit(
        [np.concatenate([each[:-1] for each in part]) for part in by_part],
        [np.concatenate([each[1:] for each in part]) for part in by_part],
    )
    return [len(np.unique(cells(parts))) for parts in batches]


def _spread(counts: list[int]) -> str:
    return f"{np.mean(counts):.0f} ({min(counts)} to {max(counts)})"


def _maps(played: dict[str, list[Episode]], domain: Domain) -> Figure | None:
    counts = {}
    for title, episodes in played.items():
        if not (visits := VisitMap.where_possible(domain)):
            return None
        visits.add(np.concatenate([np.array(episode) for episode in episodes]))
        counts[title] = visits.counts
    figure = Figure((10, 4.8), dpi=90, layout="constrained")
    panels, most = figure.subplots(1, len(counts)), np.max(list(counts.values()))
    for axes, (title, each) in zip(panels, counts.items(), strict=True):
        image = draw_visits(axes, each, domain, most)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=panels, label="visits, over all episodes (white: none)")
    return figure


def _clip(explorer: Actor, domain: Domain, path: Path, seed: int) -> Path | None:
    try:
        with rendering(domain) as env:
            write_gif(env, (NAME for _ in _observations(explorer, env, seed)), path)
    except (InputError, NotImplementedError):  # the other options' clips have said why
        return None
    return path

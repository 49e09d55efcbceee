"""`qbeta options`: pictures, clips and a table of a run's options."""

import logging
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from qbeta_torch.agent.actor import Actor
from qbeta_torch.discovery.frozen import FrozenOptions, Skills
from qbeta_torch.domains.grids import GridDomain
from qbeta_torch.domains.interface import Domain
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.domains.spaces import Observations
from qbeta_torch.errors import InputError
from qbeta_torch.evaluation.episodes import play
from qbeta_torch.evaluation.video import rendering, write_gif
from qbeta_torch.gallery import novelty
from qbeta_torch.gallery.panels import option_panels
from qbeta_torch.gallery.use import MAX_LEAD_IN, Shown, find_start, record_use, run_alone
from qbeta_torch.reports import plots
from qbeta_torch.reports.tables import Row, markdown_table, markdown_text, write_csv, write_text

log = logging.getLogger(__name__)

PANELS_ON_A_PAGE, MAX_DRAWN = 16, 64
KEY = (
    "The first five figures are over {episodes} episodes of the agent. An option is cut short when "
    "the agent switches to another, and lasts for as long as it is chosen again. One that runs "
    "when an episode ends counts as neither ended nor cut short. Alone is how many steps the "
    "option lasts when it runs by itself, up to 60. One that reaches 60 may have no end of its "
    "own, as is usual for a repeated action."
)
FACTORED = (
    "This agent chooses a real-valued or joint action at every step, so it has no table of options."
)
OWN = " The run explored with the options that it discovered, but its agent does not choose them."


@dataclass(frozen=True)
class Gallery:
    """What `show_options` wrote."""

    directory: Path
    figures: list[Path]  # on grids and Pinball
    clips: dict[str, Path]  # by the option's name
    table: list[dict[str, Any]]  # as in options.csv
    text: str  # what the command prints


def make_gallery(
    actor: Actor,
    domain: Domain,
    own: Skills | None,
    explorer: Actor | None,
    out: Path,
    episodes: int,
    seed: int,
) -> Gallery:
    """`own` and `explorer` are the eigenoptions and the novelty option that the run discovered."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use out={out}: {error.strerror}.") from None
    factored = not actor.policy.names_its_choices
    shown = [] if factored else record_use(actor, domain, episodes, seed)
    if own:
        frozen = FrozenOptions(own, range(len(own.names)))
        shown += [Shown(frozen, index, choosable=False) for index in range(len(frozen))]
    if len(shown) > MAX_DRAWN:
        log.warning("Only the first %d of %d options are drawn.", MAX_DRAWN, len(shown))
    drawn, figures = shown[:MAX_DRAWN], []
    if isinstance(domain, GridDomain | Pinball):
        for page, first in enumerate(range(0, len(drawn), PANELS_ON_A_PAGE), 1):
            figure = option_panels(drawn[first : first + PANELS_ON_A_PAGE], domain, _heights)
            figures.append(plots.save(figure, out / f"options{f'-{page}' * (page > 1)}.png"))
    longest = _longest_runs(actor, domain, drawn, seed)
    alone = {number: steps for number, (steps, _) in longest.items()}
    paths = _clips(actor, domain, drawn, longest, out, seed)
    total = sum(option.steps for option in shown)
    table = [_row(option, total, alone.get(number)) for number, option in enumerate(shown)]
    text, page_parts = FACTORED, ["# Options", FACTORED]
    if not factored:
        write_csv(out / "options.csv", table)
        key = KEY.format(episodes=episodes) + OWN * bool(own)
        text, page_parts = f"{markdown_table(table, raw=True)}\n\n{key}", ["# Options"]
        page_parts += [markdown_table(table), key, *(f"![The options]({p.name})" for p in figures)]
    clips = {shown[number].name: path for number, path in paths.items()}
    if explorer:
        found = novelty.show_novelty(explorer, domain, out, episodes, seed)
        text += f"\n\n{found.text}"
        page_parts += ["## The novelty option", found.text]
        if found.figure:
            figures.append(found.figure)
            page_parts.append(f"![Where it goes]({found.figure.name})")
        if found.clip:
            clips[novelty.NAME] = found.clip
            page_parts.append(f"![A clip]({found.clip.name})")
    page_parts += [
        f"## {markdown_text(shown[n].name)}\n\n![A clip]({path.name})" for n, path in paths.items()
    ]
    write_text(out / "options.md", "\n\n".join(page_parts) + "\n")
    return Gallery(out, figures, clips, table, text)


def _heights(option: Shown, observations: Observations) -> np.ndarray | None:
    options, index = option.options.locate(option.index)
    if not isinstance(options, FrozenOptions):
        return None
    return options.skills.height(options.chosen[index], observations)


def _longest_runs(
    actor: Actor, domain: Domain, options: list[Shown], seed: int
) -> dict[int, tuple[int, int]]:
    """Return, for each option that ever starts, its longest run alone and the lead-in to that."""
    longest = {}
    with closing(domain.single()) as env:
        length = len(list(islice(play(actor, env, seed), MAX_LEAD_IN + 2)))
        for number, option in enumerate(options):
            runs = [
                (len(list(run_alone(actor, option, env, start))) - 1, lead_in)
                for lead_in in np.linspace(0, min(length - 2, MAX_LEAD_IN), 3, dtype=int).tolist()
                if (start := find_start(actor, option, env, seed, lead_in))
            ]
            if runs:
                longest[number] = max(runs, key=lambda run: run[0])
    return longest


def _clips(
    actor: Actor,
    domain: Domain,
    options: list[Shown],
    longest: dict[int, tuple[int, int]],
    out: Path,
    seed: int,
) -> dict[int, Path]:
    paths = {}
    try:
        with rendering(domain) as env:
            for number, (_, lead_in) in longest.items():
                option = options[number]
                if start := find_start(actor, option, env, seed, lead_in):
                    name = re.sub(r"[^A-Za-z0-9.+-]+", "_", option.name)[:60].strip("_")
                    captions: Iterator[str] = (
                        option.name for _ in run_alone(actor, option, env, start)
                    )
                    write_gif(env, captions, out / f"{number:02}_{name}.gif")
                    paths[number] = out / f"{number:02}_{name}.gif"
    except (InputError, NotImplementedError) as error:
        log.warning("There are no clips. %s", str(error) or "The environment does not render.")
    return paths


def _row(option: Shown, total: int, alone: int | None) -> Row:
    times = len(option.chosen_at)
    use = {
        "share of steps": round(option.steps / total, 3),
        "times chosen": times,
        "mean duration": round(option.steps / times, 1) if times else "",
        "ended by itself": option.own_ends,
        "cut short": len(option.cut_at),
    }
    use = use if option.choosable else dict.fromkeys(use, "")
    return {"option": option.name} | use | {"alone": "" if alone is None else alone}

"""Control on Pinball: claims 5 and 7, and the first half of claim 2 again."""

import math
from functools import partial
from itertools import pairwise, product

import numpy as np

from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.studies.figures import Chart, Panels
from qbeta_torch.studies.plan import (
    ALGORITHMS,
    LONG,
    NETWORK,
    OFF_POLICY,
    ON_POLICY,
    ONLINE,
    QBETA,
    Arm,
    Condition,
    condition,
    step_sizes,
)
from qbeta_torch.studies.results import Results, at_the_end, over_the_run
from qbeta_torch.studies.verdicts import Comparison, Finding, Statement

MEASURE, LOWER_IS_BETTER = "length", True
CHANCES = (0.0, 0.3, 0.5, 0.8, 1.0)
GRIDS = {ONLINE: CHANCES, NETWORK: (0.0, 0.5, 1.0)}
LEARNERS = {ONLINE: "tiles", NETWORK: "network"}
LEVEL = 10.0  # the difference in length, in per cent, within which two are level
# For claim 7, each learner at its best.
BEST_TILES, BEST_NETWORK = (
    Condition(ONLINE, QBETA, None, None),
    Condition(NETWORK, QBETA, None, None),
)
TILE_CANDIDATES = [
    {"step_size": step_size, "beta": beta, "zeta": zeta}
    for beta, zeta in ((0.5, 0.5), (1.0, 0.2), (1.0, 0.5), (1.0, 1.0))
    for step_size in (0.01, 0.03)
]


def arms(quick: bool) -> list[Arm]:
    shrink = 10 if quick else 1
    horizons = {"steps": 500_000, "decisions": 25_000, "episodes": 2000}
    horizons = {clock: horizon // shrink for clock, horizon in horizons.items()}
    online = step_sizes(0.01), horizons, 3 if quick else 20, 0
    network = step_sizes(0.0015, 0.004), {"steps": 1_000_000}, 5, 2
    if quick:
        network = step_sizes(0.0015), {"steps": 50_000}, 2, 0

    steps, seeds = fresh_config({}).steps // shrink, 2 if quick else 10
    # Tiles are about twelve times as fast by the step, and must last as long by the clock.
    tiles = TILE_CANDIDATES[: 1 if quick else None], {"steps": steps, LONG: 12 * steps}, seeds, 2
    planned = [
        Arm("pinball", BEST_TILES, *tiles),
        Arm("pinball", BEST_NETWORK, [{}], {"steps": steps}, seeds, 0, settings={}),
    ]
    for learner, runs in ((NETWORK, network), (ONLINE, online)):
        grid = GRIDS[learner]
        zetas = grid if learner == ONLINE else [0.0]
        conditions = [condition(learner, QBETA, beta, zeta) for beta, zeta in product(grid, zetas)]
        conditions += [
            condition(learner, *point) for point in product((ON_POLICY, OFF_POLICY), grid[1:])
        ]
        planned += [Arm("pinball", each, *runs) for each in conditions]
    return planned


def findings(results: Results, quick: bool) -> list[Finding]:
    found = [
        finding
        for learner in results.learners
        for statement in _statements(learner)
        for finding in statement.findings(results, LEARNERS[learner])
    ]
    race = Comparison("best", [BEST_TILES, BEST_NETWORK], _percent_more, (-LEVEL, math.inf))
    for when, score in (("over the run", over_the_run), ("at the end", at_the_end)):
        text, effect = f"The network matches or beats tiles {when}", "% more steps with tiles"
        statement = Statement(7, text, effect, [race], score, ("steps", "seconds"))
        found += statement.findings(results, "both")
    return found


def _percent_more(lengths: np.ndarray, others: np.ndarray) -> np.ndarray:
    return 100 * (lengths - others) / others.mean()


def _statements(learner: str) -> list[Statement]:
    def compare(*points: tuple[str, float, float]) -> Comparison:
        conditions = [condition(learner, *point) for point in points]
        names = [f"{each.algorithm} β={each.beta:g} ζ={each.zeta:g}" for each in conditions]
        return Comparison(" against ".join(names), conditions)

    grid, saved = GRIDS[learner], "steps to the hole saved"
    level = [compare((OFF_POLICY, beta, 0), (QBETA, beta, 0)) for beta in grid[1:]]
    return [
        Statement(
            2,
            "Q(β) learns faster as ζ shrinks",
            saved,
            [compare((QBETA, b, z), (QBETA, b, less)) for b in grid for less, z in pairwise(grid)],
        ),
        Statement(
            5,
            "A middle β is best overall",
            saved,
            [compare((QBETA, end, 0), (QBETA, b, 0)) for end, b in product((0, 1), grid[1:-1])],
        ),
        Statement(
            5,
            "β = 1 is best at the end",
            saved,
            [compare((QBETA, beta, 0), (QBETA, 1, 0)) for beta in grid[:-1]],
            at_the_end,
        ),
        Statement(
            5,
            f"Q(β) beats {ON_POLICY}",
            saved,
            [compare((ON_POLICY, beta, beta), (QBETA, beta, 0)) for beta in grid[1:]],
        ),
        Statement(
            5,
            f"Q(β) is level with {OFF_POLICY}",
            "% more steps with the baseline",
            [each._replace(combine=_percent_more, bounds=(-LEVEL, LEVEL)) for each in level],
        ),
    ]


def charts() -> list[Chart]:
    def algorithms(learner: str, *betas: float) -> dict[str, list[Condition]]:
        return {name: [condition(learner, name, beta) for beta in betas] for name in ALGORITHMS}

    def by_beta(learner: str, *zetas: float) -> dict[str, list[Condition]]:
        return {f"β = {b:g}": [condition(learner, QBETA, b, z) for z in zetas] for b in CHANCES}

    means = [Panels("Q(β), tiles", by_beta(ONLINE, *CHANCES), "zeta")]
    by_zeta = {f"ζ = {zeta:g}": [condition(ONLINE, QBETA, 0.5, zeta)] for zeta in CHANCES}
    curves = [Panels("Q(β), tiles, β = 0.5", by_zeta)]
    for learner, name in LEARNERS.items():
        means.append(Panels(f"ζ = 0, {name}", algorithms(learner, *CHANCES), "beta"))
        curves.append(Panels(f"Q(β), {name}, ζ = 0", by_beta(learner, 0.0)))
        curves.append(Panels(f"{name}, β = 0.5, ζ = 0", algorithms(learner, 0.5)))
    best = Panels("Each at its best", {"tiles": [BEST_TILES], "network": [BEST_NETWORK]})
    ticks = [80, 100, 150, 200, 300, 500]
    axis = {"yscale": "log", "yticks": ticks, "yticklabels": ticks, "ylim": (70, 530)}
    chart = partial(Chart, measure="steps to the hole\n(log scale)", axis=axis)
    return [
        chart("pinball_means", rows=means),
        chart("pinball_curves", rows=curves),
        chart("pinball_best", rows=[best], clocks=("steps", "seconds")),
    ]

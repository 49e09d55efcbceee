"""Control on Cliffwalk: claims 3 and 4."""

import math
from functools import cache, partial
from itertools import pairwise, product
from typing import Any

import numpy as np
from matplotlib.scale import FuncScale

from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.evaluation.exact import reachable_model
from qbeta_torch.reference.solver import Solver
from qbeta_torch.studies.figures import Chart, Panels
from qbeta_torch.studies.plan import (
    ALGORITHMS,
    NETWORK,
    OFF_POLICY,
    ON_POLICY,
    ONLINE,
    QBETA,
    Arm,
    condition,
    step_sizes,
)
from qbeta_torch.studies.results import Results, at_the_end
from qbeta_torch.studies.verdicts import Comparison, Finding, Statement

MEASURE, LOWER_IS_BETTER = "discounted_return", False
LAYOUTS = ("border", "switchback")
BETAS = (0.0, 0.5, 0.8, 1.0)
GRIDS = {ONLINE: BETAS, NETWORK: (0.0, 0.5, 1.0)}
LEARNERS = {ONLINE: "table", NETWORK: "network"}
MARGIN = 0.05  # by which a return must exceed the plateau to pass it


def arms(quick: bool) -> list[Arm]:
    horizons = {"steps": 100_000, "decisions": 10_000, "episodes": 1000}
    online = step_sizes(0.1, 0.2, 0.3, 0.4), horizons, *((3, 1) if quick else (50, 10))
    network = step_sizes(0.001, 0.003), {"steps": 300_000}, 5, 2
    if quick:
        network = step_sizes(0.003), {"steps": 30_000}, 2, 0
    return [
        Arm("cliffwalk", condition(learner, algorithm, beta, layout=layout), *runs)
        for learner, runs in ((NETWORK, network), (ONLINE, online))
        for layout, algorithm, beta in product(LAYOUTS, ALGORITHMS, GRIDS[learner])
        if beta or algorithm == QBETA or learner == ONLINE  # at β = 0 all three are the same
    ]


@cache
def limit(layout: str, algorithm: str, beta: float) -> float:
    """The value of acting with β, and no noise, on the values that the algorithm converges to."""
    config = fresh_config({"domain": {"name": "cliffwalk", "layout": layout}})
    problem = build_problem(config, {})
    model = reachable_model(problem.domain)
    noisy = Solver(model, problem.options, config.gamma, config.epsilon_opt)
    clean = Solver(model, problem.options, config.gamma)
    mu = clean.greedy(noisy.optimum(0.0 if algorithm == OFF_POLICY else beta))
    return clean.start_value(clean.evaluate(mu, beta), mu)


def findings(results: Results, quick: bool) -> list[Finding]:
    return [
        finding
        for learner, layout in product(results.learners, LAYOUTS)
        for statement in _statements(learner, layout)
        for finding in statement.findings(results, f"{LEARNERS[learner]}, {layout}")
    ]


def _statements(learner: str, layout: str) -> list[Statement]:
    def compare(*points: tuple[str, float]) -> Comparison:
        name = " against ".join(f"{algorithm} β={beta:g}" for algorithm, beta in points)
        return Comparison(name, [condition(learner, *point, layout=layout) for point in points])

    def to_plateau(algorithm: str, beta: float) -> Comparison:
        plateau = limit(layout, OFF_POLICY, beta)
        return compare((algorithm, beta))._replace(
            combine=lambda final: final - plateau,
            bounds=(MARGIN, math.inf) if algorithm == QBETA else (-math.inf, MARGIN),
            testable=limit(layout, QBETA, beta) > plateau + MARGIN,
        )

    grid, gain, above = GRIDS[learner], "gain in mean return", "final return above it"
    baselines = (ON_POLICY, OFF_POLICY)
    return [
        Statement(
            3,
            "Q(β) improves as β grows",
            gain,
            [compare((QBETA, high), (QBETA, low)) for low, high in pairwise(grid)],
        ),
        *(
            Statement(
                4,
                f"Q(β) beats {baseline}",
                gain,
                [compare((QBETA, beta), (baseline, beta)) for beta in grid[1:]],
            )
            for baseline in baselines
        ),
        Statement(
            4,
            "Q(β) passes the plateau",
            above,
            [to_plateau(QBETA, beta) for beta in grid[1:]],
            at_the_end,
        ),
        Statement(
            4,
            "Neither baseline passes it",
            above,
            [to_plateau(*point) for point in product(baselines, grid[1:])],
            at_the_end,
        ),
    ]


def charts() -> list[Chart]:
    limits = {
        condition(learner, algorithm, beta, layout=layout): limit(layout, algorithm, beta)
        for learner, algorithm, beta, layout in product(LEARNERS, ALGORITHMS, BETAS, LAYOUTS)
    }

    def panels(learner: str, layout: str, *betas: float) -> Panels:
        lines = {
            a: [condition(learner, a, beta, layout=layout) for beta in betas] for a in ALGORITHMS
        }
        title = f"{layout}, {LEARNERS[learner]}"
        if len(betas) > 1:
            return Panels(title, lines, "beta")
        return Panels(f"{title}, β = {betas[0]:g}", lines)

    means = [panels(learner, layout, *BETAS) for layout, learner in product(LAYOUTS, LEARNERS)]
    # A policy that sticks in a cliff costs up to 170, and the limits are about 1 apart.
    squeeze = FuncScale(None, (_squeezed, _unsqueezed))
    axis = {"yscale": squeeze, "yticks": [-100, -10, 0, 2, 4, 6, 8, 10], "ylim": (-170, 10)}
    chart = partial(
        Chart, measure="discounted return\n(log scale below 0)", limits=limits, axis=axis
    )
    drawn = [chart("cliffwalk_means", rows=means)]
    for layout in LAYOUTS:
        rows = [panels(learner, layout, beta) for learner in GRIDS for beta in GRIDS[learner][1:]]
        drawn.append(chart(f"cliffwalk_{layout}", rows=rows))
    return drawn


def _squeezed(values: Any) -> np.ndarray:
    return np.maximum(values, 0) - np.log1p(np.maximum(-values, 0)) / 2


def _unsqueezed(places: Any) -> np.ndarray:
    return np.maximum(places, 0) - np.expm1(2 * np.maximum(-places, 0))

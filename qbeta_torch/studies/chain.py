"""Prediction on the chain: claims 1 and 2, and the theorems of claim 6."""

import math
from itertools import pairwise, product
from typing import Any

import numpy as np

from qbeta_torch.studies import theorems
from qbeta_torch.studies.figures import Chart, Panels
from qbeta_torch.studies.plan import (
    LONG,
    NETWORK,
    OFF_POLICY,
    ONLINE,
    QBETA,
    Arm,
    condition,
    step_sizes,
)
from qbeta_torch.studies.results import Results, at_the_end
from qbeta_torch.studies.trials import chain_values, rms
from qbeta_torch.studies.verdicts import Comparison, Finding, Statement

MEASURE, LOWER_IS_BETTER = "rms_error", True
CHANCES = (0.1, 0.5, 0.8, 1.0)
GRIDS = {ONLINE: CHANCES, NETWORK: (0.1, 0.5, 1.0)}
LEARNERS = {ONLINE: "table", NETWORK: "network"}
RETURNS = {QBETA: "Q(β)", OFF_POLICY: "plain return"}
TOLERANCE = 0.02  # the RMS error that counts as converged


def arms(quick: bool) -> list[Arm]:
    long = 50_000 if quick else 200_000
    horizons = {"steps": 4000, "decisions": 2000, "episodes": 100, LONG: long}
    online = step_sizes(0.1, 0.2, 0.3, 0.4), horizons, *((4, 1) if quick else (10, 10))
    network = step_sizes(0.001, 0.003, 0.01), {"steps": 100_000}, 5, 2
    if quick:
        network = step_sizes(0.003), {"steps": 20_000}, 2, 0
    return [
        Arm("chain", condition(learner, *point), *runs)
        for learner, runs in ((NETWORK, network), (ONLINE, online))
        for point in product(RETURNS, GRIDS[learner], GRIDS[learner])
    ]


def findings(results: Results, quick: bool) -> list[Finding]:
    return [
        finding
        for learner in results.learners
        for statement in _statements(learner)
        for finding in statement.findings(results, LEARNERS[learner])
    ] + theorems.findings(problems=20 if quick else 500)


def _statements(learner: str) -> list[Statement]:
    grid = GRIDS[learner]

    def compare(algorithm: str, beta: float, *zetas: float, **how: Any) -> Comparison:
        name = f"β={beta:g}, ζ={' against '.join(f'{zeta:g}' for zeta in zetas)}"
        return Comparison(
            name, [condition(learner, algorithm, beta, zeta) for zeta in zetas], **how
        )

    def dip(low: float, beta: float, high: float) -> Comparison:
        def below_the_line(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> np.ndarray:
            return left + (right - left) * (beta - low) / (high - low) - middle

        return compare(OFF_POLICY, beta, low, beta, high, combine=below_the_line)

    def bias(beta: float, zeta: float) -> Comparison:
        """Its targets are noisy, so even at ζ = β a constant step size leaves it some error."""
        conditions = [condition(learner, OFF_POLICY, against, zeta) for against in (beta, zeta)]
        return Comparison(f"β={beta:g}, ζ={zeta:g}", conditions)

    near: dict[str, Any] = {"combine": np.positive, "bounds": (-math.inf, TOLERANCE)}
    pairs = list(product(grid, grid))
    neighbours = [(beta, *zetas) for beta in grid for zetas in pairwise(grid)]
    finally_ = at_the_end, [LONG if learner == ONLINE else "steps"]
    return [
        Statement(
            1,
            f"Q(β) ends within {TOLERANCE} of q_β for any ζ",
            "final error",
            [compare(QBETA, *pair, **near) for pair in pairs],
            *finally_,
        ),
        Statement(
            1,
            "The plain return ends nearer q_ζ than q_β",
            "extra final error",
            [bias(beta, zeta) for beta, zeta in pairs if beta != zeta],
            *finally_,
        ),
        Statement(
            2,
            "Q(β) learns faster as ζ shrinks",
            "fall in mean error",
            [compare(QBETA, beta, high, low) for beta, low, high in neighbours],
        ),
        Statement(
            2,
            "The plain return learns faster as ζ grows",
            "fall in mean error",
            [compare(OFF_POLICY, beta, low, high) for beta, low, high in neighbours],
        ),
        Statement(
            2,
            "The plain return has an inflection at ζ = β",
            "dip in mean error",
            [dip(*grid[first : first + 3]) for first in range(len(grid) - 2)],
        ),
    ]


def charts() -> list[Chart]:
    limits = {
        condition(learner, OFF_POLICY, beta, zeta): rms(chain_values(beta) - chain_values(zeta))
        for learner, beta, zeta in product(LEARNERS, CHANCES, CHANCES)
    }
    means, curves = [], []
    for learner, algorithm in product(LEARNERS, RETURNS):
        title = f"{RETURNS[algorithm]}, {LEARNERS[learner]}"
        by_beta = {
            f"β = {b:g}": [condition(learner, algorithm, b, z) for z in CHANCES] for b in CHANCES
        }
        by_zeta = {f"ζ = {z:g}": [condition(learner, algorithm, 0.5, z)] for z in CHANCES}
        means.append(Panels(title, by_beta, "zeta"))
        curves.append(Panels(f"{title}, β = 0.5", by_zeta))
    return [
        Chart("chain_means", "RMS error", means, axis={"ylim": (0, 0.6)}),
        Chart("chain_curves", "RMS error", curves, limits),
    ]

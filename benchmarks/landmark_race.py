"""Seconds of training until the path is at most 100 steps for good, beside two DQNs."""

import math
import statistics
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import rival
from benchmarks.timings import train_until, training, training_step
from qbeta_torch.domains.pinball.env import Pinball
from qbeta_torch.evaluation.episodes import evaluate_actor

GOAL = 100
Curve = list[tuple[float, float]]  # seconds, and steps to the hole


def own_curve(overrides: str, seed: int) -> Curve:
    curve, domain, rng = [], Pinball(rival.BOARD), np.random.default_rng(seed)
    with training(f"{overrides} seed={seed}") as (loop, actor):
        for mark in np.linspace(0, loop.total, rival.EVALUATIONS + 1)[1:]:
            train_until(loop, mark)
            figures = evaluate_actor(actor, domain, rival.GAMMA, 16, rng).figures
            curve.append((loop.seconds, figures["length_mean"]))
    return curve


def settling_time(curve: Curve) -> float:
    settled = math.inf
    for seconds, length in curve:
        settled = min(settled, seconds) if length <= GOAL else math.inf
    return settled


# All but the defaults were tuned for this race, on seeds from 100.
SPRINT = "+experiment=pinball_sprint"
WITH_OPTIONS = rival.Rival(
    500_000,
    every=4,
    envs=128,
    layer_norm=True,
    waves=64,
    n_steps=5,
    learning_rate=3e-3,
    exploration=0.15,
)
WITHOUT_OPTIONS = rival.Rival(
    1_500_000, envs=256, layer_norm=True, n_steps=10, batch_size=512, exploration=0.5
)
RUNNERS: dict[str, Callable[[int], Curve]] = {
    "Q(β), defaults": partial(own_curve, ""),
    "Q(β), tuned for the race": partial(own_curve, SPRINT),
    "DQN, a landmark option every 4 steps": partial(rival.learning_curve, WITH_OPTIONS),
    "DQN, primitive actions and no options": partial(rival.learning_curve, WITHOUT_OPTIONS),
}


def race(seeds: int) -> None:
    training_step("steps=5000")  # loads the compiled code
    curves = [[run(seed) for run in RUNNERS.values()] for seed in range(seeds)]
    print("\n| Learner | Median seconds | Each seed | Median final length | Each seed |")
    print("|---|---|---|---|---|")
    for name, own in zip(RUNNERS, zip(*curves, strict=True), strict=True):
        cells = [name]
        for values in ([round(settling_time(c), 1) for c in own], [round(c[-1][1]) for c in own]):
            cells += [f"{statistics.median(values):g}", ", ".join(f"{each:g}" for each in values)]
        print(f"| {' | '.join(cells)} |".replace("inf", "never"), flush=True)

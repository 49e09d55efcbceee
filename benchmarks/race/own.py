"""This project's entry."""

from benchmarks.race.course import Point, Stopwatch, Task, marks
from benchmarks.timings import assembled, train_until
from qbeta_torch.assembly.runtime import generator
from qbeta_torch.evaluation.episodes import evaluate_actor


def run_own(task: Task, seed: int) -> list[Point]:
    config, rng = task.config(seed), generator(seed, "race")
    with assembled(config) as (loop, domain):

        def evaluate(episodes: int) -> float:
            played = evaluate_actor(loop.actor, domain, config.gamma, episodes, rng)
            return played.figures[f"{task.measure}_mean"]

        stopwatch = Stopwatch(task, evaluate)
        for mark in marks(loop.total):
            if loop.steps < mark:
                train_until(loop, mark)
                stopwatch.record(loop.steps, final=loop.steps >= loop.total)
    return stopwatch.curve

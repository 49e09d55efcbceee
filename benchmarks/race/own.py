"""This project's entries."""

from benchmarks.race.course import Point, Stopwatch, Task
from benchmarks.timings import assembled
from qbeta_torch.assembly.runtime import generator
from qbeta_torch.evaluation.episodes import evaluate_actor

FIGURES = {"return": "return_mean", "length": "length_mean", "success": "success_rate"}


def run_own(task: Task, overrides: str, seed: int) -> list[Point]:
    gamma, rng = task.config(seed).gamma, generator(seed, "race")
    with assembled(f"{overrides} seed={seed} device=cpu") as (loop, domain):

        def evaluate(episodes: int) -> float:
            played = evaluate_actor(loop.actor, domain, gamma, episodes, rng)
            return played.figures[FIGURES[task.measure]]

        stopwatch = Stopwatch(task, evaluate)
        while stopwatch.goes_on(loop.steps, final=loop.steps >= loop.total):
            loop.advance()
    return stopwatch.curve

"""This project's entry."""

from contextlib import ExitStack, closing

from benchmarks.race.course import Point, Stopwatch, Task, marks
from qbeta_torch.assembly.parts import build_actor, build_loop
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.assembly.runtime import generator, isolate_torch
from qbeta_torch.evaluation.episodes import evaluate_actor


def run_own(task: Task, seed: int) -> list[Point]:
    config, rng = task.config(seed), generator(seed, "race")
    with ExitStack() as resources:
        isolate_torch(config, resources)
        problem = build_problem(config, {})
        actor = build_actor(config, problem, {}, "cpu")
        env = resources.enter_context(closing(problem.domain.for_training(config.num_envs)))
        loop = build_loop(config, problem, {}, actor, env)

        def evaluate(episodes: int) -> float:
            played = evaluate_actor(actor, problem.domain, config.gamma, episodes, rng)
            return played.figures[f"{task.measure}_mean"]

        stopwatch = Stopwatch(task, evaluate)
        for mark in marks(loop.total):
            if loop.steps < mark:
                while loop.steps < mark:
                    loop.advance()
                stopwatch.record(loop.steps, final=loop.steps >= loop.total)
    return stopwatch.curve

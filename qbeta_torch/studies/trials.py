"""One run of either learner, as a table with a row for each evaluation."""

import math
import time
from contextlib import ExitStack, closing
from functools import cache

import numpy as np

from qbeta_torch.assembly.actor import build_actor
from qbeta_torch.assembly.loop import build_loop
from qbeta_torch.assembly.problem import build_problem
from qbeta_torch.assembly.runtime import generator, isolate_torch
from qbeta_torch.assembly.solving import solve_config
from qbeta_torch.config.defaults import fresh_config
from qbeta_torch.config.schema import Config
from qbeta_torch.evaluation.episodes import evaluate_actor
from qbeta_torch.reference.online import OnlineLearner, Rules
from qbeta_torch.reference.worlds import build_world
from qbeta_torch.studies.plan import CLOCKS, LONG, ON_POLICY, QBETA

COLUMNS = (*CLOCKS, "seconds", "value")
POINTS = 20  # on each clock
NETWORK_POINTS = 40  # by steps alone, so that the other clocks get some too
EPISODES = 10  # in each evaluation


class Trials:
    """The value is the RMS error on the chain, the return on Cliffwalk, the length on Pinball."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._problem = build_problem(config, {})
        assert isinstance(config.beta, float)
        self._exact = chain_values(config.beta) if config.domain.name == "chain" else None

    def online(self, step_size: float, horizons: dict[str, int], seed: int) -> np.ndarray:
        world = build_world(self._problem.domain, self._problem.options)
        rules = online_rules(self._config, step_size, world.time_limit)
        learner = OnlineLearner(world, rules, generator(seed, "online"))
        rng = generator(seed, "evaluation")
        marks: list[set[float]] = [{0, math.inf} for _ in CLOCKS]
        for clock, horizon in horizons.items():
            counted = CLOCKS.index("steps" if clock == LONG else clock)
            marks[counted] |= set(np.linspace(0, horizon, POINTS + 1))

        learner.learn(0)  # compiles, off the clock
        rows, seconds = [], 0.0
        while True:
            if self._exact is not None:
                value = rms(learner.weights - self._exact)
            else:
                value = self._measure(*learner.evaluate(EPISODES, rng))
            counts = learner.counts[: len(CLOCKS)].tolist()
            rows.append([*counts, seconds, value])
            ahead = [min(m for m in marks[i] if m > count) for i, count in enumerate(counts)]
            if min(ahead) == math.inf:
                return np.array(rows)
            started = time.perf_counter()
            learner.learn(*ahead)
            seconds += time.perf_counter() - started

    def network(self, seed: int, steps: int, points: int = NETWORK_POINTS) -> np.ndarray:
        """The same run as `train` makes of these settings, without its files."""
        config = self._config.model_copy(update={"seed": seed, "steps": steps})
        problem, rng, rows = self._problem, generator(seed, "evaluation"), []
        with ExitStack() as resources:
            isolate_torch(config, resources)
            actor = build_actor(config, problem, {}, config.device)
            env = resources.enter_context(closing(problem.domain.for_training(config.num_envs)))
            loop = build_loop(config, problem, {}, actor, env, resources)
            for mark in np.linspace(0, loop.total, points + 1):
                while loop.steps < mark:
                    loop.advance()
                if self._exact is not None:
                    value = rms(actor.q_values(np.arange(len(self._exact))) - self._exact)
                else:
                    found = evaluate_actor(actor, problem.domain, config.gamma, EPISODES, rng)
                    keys = ("discounted_return_mean", "length_mean")
                    value = self._measure(*(found.figures[key] for key in keys))
                rows.append(
                    [*(loop.collector.tally.totals[c] for c in CLOCKS), loop.seconds, value]
                )
        return np.array(rows)

    def _measure(self, discounted_return: float, length: float) -> float:
        return length if self._config.domain.name == "pinball" else discounted_return


def online_rules(config: Config, step_size: float, time_limit: int) -> Rules:
    assert isinstance(config.beta, float)
    assert isinstance(config.zeta, float)
    return Rules(
        beta=config.beta,
        zeta=config.beta if config.algorithm == ON_POLICY else config.zeta,
        plain=config.algorithm != QBETA,
        greedy=config.target_policy == "greedy",
        gamma=config.gamma,
        epsilon=config.epsilon,
        epsilon_opt=config.epsilon_opt,
        max_segment=config.max_segment or time_limit,
        step_size=step_size,
    )


@cache
def chain_values(beta: float) -> np.ndarray:
    return solve_config(
        fresh_config({"domain": {"name": "chain"}, "beta": beta, "epsilon_opt": 0.0}), {}
    ).q_values


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))

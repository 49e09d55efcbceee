"""An agent against the exact values, on domains that have a transition table."""

import logging
from contextlib import closing
from typing import Any

import numpy as np

from qbeta_torch.config.schema import Config
from qbeta_torch.errors import InputError
from qbeta_torch.learning.agent import Agent
from qbeta_torch.learning.terminations import early_stop
from qbeta_torch.reference.model import FiniteModel, read_model
from qbeta_torch.reference.solver import Solver
from qbeta_torch.runs.problem import Problem

log = logging.getLogger(__name__)

MAX_TRACKED_PAIRS = 20_000  # beyond this, solving at every evaluation would slow a run


def reachable_model(problem: Problem) -> FiniteModel:
    with closing(problem.domain.single()) as env, closing(problem.domain.single()) as twin:
        model = read_model(env, twin)
    return model.restricted_to(model.reachable())


def true_values(solver: Solver, beta: Any, greedy: bool) -> tuple[np.ndarray, float]:
    """q_β of the target policy, and its value at the start."""
    q = solver.optimum(beta) if greedy else solver.evaluate(solver.uniform(), beta)
    return q, solver.start_value(q, solver.greedy(q) if greedy else solver.uniform())


class ExactCheck:
    def __init__(self, config: Config, problem: Problem, model: FiniteModel) -> None:
        self._evaluated = Solver(model, problem.options, config.gamma)
        noise = 0.0 if config.all_options else config.epsilon_opt
        self._learned = Solver(model, problem.options, config.gamma, noise)
        self._observations = model.observations
        self._cache: dict[int, tuple[Any, np.ndarray, float]] = {}

    @classmethod
    def where_possible(cls, config: Config, problem: Problem) -> "ExactCheck | None":
        try:
            states = getattr(problem.domain.observation_space, "n", 0)
            if np.prod(states) * len(problem.options) > MAX_TRACKED_PAIRS:
                raise InputError(f"There are over {MAX_TRACKED_PAIRS:,} state-option pairs.")
            return cls(config, problem, reachable_model(problem))
        except InputError as reason:
            log.info("Exact values are not tracked. %s", reason)
            return None

    def measure(self, agent: Agent) -> dict[str, float]:
        solver, greedy = self._evaluated, agent._policy.greedy
        beta = early_stop(agent._beta, self._observations, agent._progress)
        if agent._head not in self._cache or not np.array_equal(self._cache[agent._head][0], beta):
            truth = true_values(self._learned, beta, greedy)[0]
            self._cache[agent._head] = beta, truth, true_values(solver, beta, greedy)[1]
        _, truth, best = self._cache[agent._head]
        q = agent.q_values(self._observations)
        mu = solver.greedy(q, tolerance=0) if greedy else solver.uniform()
        return {
            "rms_error": float(np.sqrt(np.mean((q - truth)[solver.can_start] ** 2))),
            "policy_value": solver.start_value(solver.evaluate(mu, beta), mu),
            "target_value": best,
        }

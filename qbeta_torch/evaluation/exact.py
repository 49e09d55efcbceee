"""An agent against the exact values, on domains that have a transition table."""

import logging
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from qbeta_torch.agent.actor import Actor
from qbeta_torch.domains.interface import Domain
from qbeta_torch.errors import InputError
from qbeta_torch.options.option_set import OptionSet
from qbeta_torch.options.terminations import StopChance, stop_chance
from qbeta_torch.reference.model import FiniteModel, read_model, require_faithful
from qbeta_torch.reference.solver import Solver

log = logging.getLogger(__name__)

MAX_TRACKED_PAIRS = 20_000  # beyond this, solving at every evaluation would slow a run


@dataclass(frozen=True)
class Solution:
    """The exact values of a finite domain."""

    observations: np.ndarray  # [states]: those in which an episode can be going on
    q_values: np.ndarray  # [states, options]
    can_start: np.ndarray  # [states, options]
    start_value: float


def solve_exactly(solver: Solver, beta: StopChance, greedy: bool) -> Solution:
    observations = solver.model.observations
    q, start_value = true_values(solver, stop_chance(beta, observations, progress=1.0), greedy)
    return Solution(observations, q, solver.can_start, start_value)


def reachable_model(domain: Domain) -> FiniteModel:
    with closing(domain.single()) as env:
        model = read_model(env)
        table = env.unwrapped.get_wrapper_attr("P")
    with closing(domain.single()) as twin:  # a domain that draws a new map has no one solution
        require_faithful(twin, table)
    return model.restricted_to(model.reachable())


def true_values(solver: Solver, beta: Any, greedy: bool) -> tuple[np.ndarray, float]:
    """Return q_β of the target policy, and its value at the start."""
    q = solver.optimum(beta) if greedy else solver.evaluate(solver.uniform(), beta)
    return q, solver.start_value(q, solver.greedy(q) if greedy else solver.uniform())


class ExactCheck:
    """Measures an actor against the solver, and keeps the solutions between evaluations."""

    def __init__(self, model: FiniteModel, options: OptionSet, gamma: float, noise: float) -> None:
        """`noise` is the ε_opt that belongs to the values being learned."""
        self._problem, self._noise = (model, options, gamma), noise
        self._observations = model.observations
        self._prepare()

    def _prepare(self) -> None:
        self._evaluated, self._learned = Solver(*self._problem), Solver(*self._problem, self._noise)
        self._cache: dict[int, tuple[Any, np.ndarray, float]] = {}

    @classmethod
    def where_possible(
        cls, domain: Domain, options: OptionSet, gamma: float, noise: float
    ) -> "ExactCheck | None":
        try:
            states = getattr(domain.observation_space, "n", 0)
            if np.prod(states) * len(options) > MAX_TRACKED_PAIRS:
                raise InputError(f"There are over {MAX_TRACKED_PAIRS:,} state-option pairs.")
            return cls(reachable_model(domain), options, gamma, noise)
        except InputError as reason:
            log.info("Exact values are not tracked. %s", reason)
            return None

    def measure(self, actor: Actor) -> dict[str, float]:
        if "policies" in actor.companions:  # the options have changed
            self._prepare()
        solver, greedy = self._evaluated, actor.policy.greedy
        beta = stop_chance(actor.beta, self._observations, actor.progress)
        if actor.head not in self._cache or not np.array_equal(self._cache[actor.head][0], beta):
            truth = true_values(self._learned, beta, greedy)[0]
            self._cache[actor.head] = beta, truth, true_values(solver, beta, greedy)[1]
        _, truth, best = self._cache[actor.head]
        q = actor.q_values(self._observations)

        def mu_at(temperature: float) -> np.ndarray:
            if not (greedy and temperature):
                return solver.greedy(q, tolerance=0) if greedy else solver.uniform()
            tensors = torch.tensor(q).double(), torch.tensor(solver.can_start)
            return actor.policy.choices.policy(*tensors, temperature).numpy()

        if greedy and (temperature := actor.policy.temperature.at(actor.progress)):
            truth = self._learned.evaluate(mu_at(temperature), beta)  # a soft μ has its own values
        mu = mu_at(actor.policy.temperature.at(1.0))  # as the actor plays
        return {
            "rms_error": float(np.sqrt(np.mean((q - truth)[solver.can_start] ** 2))),
            "policy_value": solver.start_value(solver.evaluate(mu, beta), mu),
            "target_value": best,
        }

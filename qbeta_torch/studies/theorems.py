"""The paper's theorems, checked with the solver on random finite problems.

Each check returns one number for a problem. The controls drop a condition that the paper's text
misstates, and show that the checks can fail.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from qbeta_torch.domains.actions import Masks
from qbeta_torch.domains.spaces import Observations
from qbeta_torch.options.option_set import OptionSet
from qbeta_torch.reference.model import FiniteModel
from qbeta_torch.reference.solver import Solver
from qbeta_torch.studies.verdicts import Contrast, Finding

ROUNDING = 1e-7
ITERATIONS = 10


class RandomOptions(OptionSet):
    """Stochastic, able to start anywhere, and with no end of their own."""

    def __init__(self, table: np.ndarray) -> None:
        self.names = [str(option) for option in range(table.shape[1])]
        self._table = table

    def status(self, observations: Observations, masks: Masks) -> tuple[np.ndarray, np.ndarray]:
        shape = self.policies(observations).shape[:2]
        return np.ones(shape, bool), np.zeros(shape)

    def act(
        self,
        observations: Observations,
        running: np.ndarray,
        rng: np.random.Generator,
        masks: Masks = None,
    ) -> np.ndarray:
        return rng.multinomial(1, self._table[np.asarray(observations), running]).argmax(1)

    def policies(self, observations: Observations, masks: Masks = None) -> np.ndarray:
        return self._table[np.asarray(observations)]


class RandomProblem:
    """Rewards lie in [−1, 1], and no episode ends. μ, β and ζ differ by state and option."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        states, actions, options = rng.integers([3, 2, 2], [13, 5, 5])
        self.shape, self.gamma = (states, options), rng.uniform(0.5, 0.99)
        moves = sparse.csr_array(rng.dirichlet(np.full(states, 0.2), states * actions))
        reward, start = rng.uniform(-1, 1, (states, actions)), np.full(states, 1 / states)
        model = FiniteModel(np.arange(states), moves, reward, start, None)
        table = rng.dirichlet(np.full(actions, 0.3), self.shape)
        self.solver = Solver(model, RandomOptions(table), self.gamma)
        self.mu = rng.dirichlet(np.ones(options), states)
        self.beta, self.zeta = rng.random((2, *self.shape))

    def between(self, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
        return self.rng.uniform(low, high, self.shape)

    def eta(self, traces: np.ndarray) -> np.ndarray:
        return 1 - (1 - self.gamma) * self.solver.traced_sum(np.ones(self.shape), traces)

    def traces(self, beta: np.ndarray) -> np.ndarray:
        return (1 - self.zeta) * (1 - beta + beta * self.mu)


def evaluation(problem: RandomProblem) -> float:
    """The largest ratio of an error after one application of R to its bound, η ‖q − q_β‖."""
    solver, mu, beta = problem.solver, problem.mu, problem.beta
    exact, eta = solver.evaluate(mu, beta), problem.eta(problem.traces(beta))
    errors = problem.between(-1, 1)
    after = abs(solver.correct(exact + errors, mu, beta, problem.zeta) - exact)
    moved = abs(solver.correct(exact, mu, beta, problem.zeta) - exact).max() > ROUNDING
    if moved or eta.max() > problem.gamma + ROUNDING:
        return math.inf
    return (after / eta).max() / abs(errors).max()


def speed(problem: RandomProblem, shorter: bool = True) -> float:
    """The least by which η is below that of learning β on-policy."""
    bound = problem.zeta / (problem.mu * (1 - problem.zeta) + problem.zeta)
    beta = problem.between(bound, 1) if shorter else problem.between(0, problem.zeta)
    return (problem.eta(1 - beta) - problem.eta(problem.traces(beta))).min()


def control(problem: RandomProblem) -> float:
    """The worst contraction toward q* over the first iterations, as a share of γ."""
    solver, best = problem.solver, problem.solver.optimum(problem.beta)
    q = np.full(problem.shape, -1 / (1 - problem.gamma))
    ratios: list[float] = []
    while len(ratios) < ITERATIONS and (distance := abs(q - best).max()) > 1e-3:
        q = solver.correct(q, solver.greedy(q), problem.beta, problem.zeta)
        ratios.append(abs(q - best).max() / distance / problem.gamma)
    return max(ratios)


def quality(problem: RandomProblem, optimal: bool = True) -> float:
    """The least by which q_β exceeds q_ζ, for β ≥ ζ."""
    solver = problem.solver
    mu = solver.greedy(solver.optimum(problem.zeta) if optimal else problem.between(-1, 1))
    beta = problem.between(problem.zeta, 1)
    return (solver.evaluate(mu, beta) - solver.evaluate(mu, problem.zeta)).min()


def findings(problems: int) -> list[Finding]:
    def check(
        claim: int | None, statement: str, effect: str, measure: Callable[[RandomProblem], float]
    ) -> Finding:
        values = np.array([measure(RandomProblem(seed)) for seed in range(problems)])
        is_ratio = measure in (evaluation, control)
        bounds = (0, 1 + ROUNDING) if is_ratio else (-ROUNDING, math.inf)
        contrast = Contrast("every problem", values, bounds, strict=True)
        return Finding(claim, statement, effect, f"{problems} problems", "", [contrast])

    fall, gain = "least fall in η", "least gain in value"
    return [
        check(6, "Theorem 1: R contracts to q_β by η ≤ γ", "error over its bound", evaluation),
        check(6, "Corollary 1: faster than on-policy where β passes its bound", fall, speed),
        check(6, "Theorem 2: greedy iteration contracts by γ", "worst ratio over γ", control),
        check(6, "Theorem 3: q_β ≥ q_ζ for β ≥ ζ and the μ optimal under ζ", gain, quality),
        check(None, "Faster than on-policy where β < ζ", fall, lambda p: speed(p, shorter=False)),
        check(None, "Theorem 3 for any greedy μ", gain, lambda p: quality(p, optimal=False)),
    ]

"""Exact q_β on a finite model: q(s, o) = r(s, o) + γ Σ_s' p(s'|s, o) q̃(s', o)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from qbeta_torch.errors import InputError
from qbeta_torch.options.option_set import OptionSet
from qbeta_torch.options.terminations import termination
from qbeta_torch.reference.model import FiniteModel

MAX_PAIRS = 400_000
SWEEPS_PER_SOLVE = 100


class Solver:
    """Arrays are [states, options]. `beta` is the early-stop setting, in a form that broadcasts."""

    def __init__(
        self, model: FiniteModel, options: OptionSet, gamma: float, epsilon_opt: float = 0.0
    ) -> None:
        states, actions = model.reward.shape
        if gamma >= 1:
            raise InputError("The solver needs gamma below 1.")
        if states * len(options) > MAX_PAIRS:
            raise InputError(f"The solver takes up to {MAX_PAIRS:,} state-option pairs.")
        if not options.reports_policy.all():
            name = options.names[options.reports_policy.argmin()]
            raise InputError(f"The solver needs the action probabilities of option {name!r}.")
        self.model = model
        self.can_start, ends = options.status(model.observations, model.action_masks)
        self._ends = ends.astype(float)

        allowed = np.ones((states, actions)) if model.action_masks is None else model.action_masks
        noise = allowed / allowed.sum(1, keepdims=True).clip(1)
        policies = options.policies(model.observations, model.action_masks).astype(float)
        policies /= policies.sum(-1, keepdims=True)
        policies = (1 - epsilon_opt) * policies + epsilon_opt * noise[:, None]
        self._reward = np.einsum("soa,sa->so", policies, model.reward).ravel()

        # From pair (s, o) to pair (s', o), discounted.
        state, option, action = policies.nonzero()
        pairs = states * len(options)
        choice = sparse.csr_array(
            (
                policies[state, option, action],
                (state * len(options) + option, state * actions + action),
            ),
            shape=(pairs, states * actions),
        )
        moves = (choice @ model.continues).tocoo()
        arrival = moves.col * len(options) + moves.row % len(options)
        self._moves = sparse.csr_array((gamma * moves.data, (moves.row, arrival)), (pairs, pairs))

    def uniform(self) -> np.ndarray:
        return _spread(self.can_start)

    def greedy(self, q: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
        """μ that splits evenly among the best options that can start."""
        q = np.where(self.can_start, q, -np.inf)
        best = q.max(1, keepdims=True)
        return _spread(self.can_start & np.isclose(q, best, rtol=tolerance, atol=0))

    def evaluate(self, mu: np.ndarray, beta: Any) -> np.ndarray:
        """The values of a fixed μ, by one linear solve."""
        stops = termination(self._ends, beta).ravel()
        pairs, (states, options) = np.arange(mu.size), mu.shape
        state_value = sparse.csr_array((mu.ravel(), (pairs // options, pairs)), (states, mu.size))
        stopping = sparse.csr_array((stops, (pairs, pairs // options)), (mu.size, states))
        q_tilde = sparse.diags_array(1 - stops) + stopping @ state_value
        system = sparse.eye_array(mu.size) - self._moves @ q_tilde
        return np.reshape(spsolve(sparse.csc_matrix(system), self._reward), mu.shape)

    def optimum(self, beta: Any) -> np.ndarray:
        """Policy iteration, with sweeps of value iteration in between to save solves."""
        stops = termination(self._ends, beta)
        q = self.evaluate(self.uniform(), beta)
        while True:
            swept = q
            for _ in range(SWEEPS_PER_SOLVE):
                best = np.where(self.can_start, swept, -np.inf).max(1, keepdims=True)
                q_tilde = (1 - stops) * swept + stops * np.nan_to_num(best, neginf=0)
                swept = (self._reward + self._moves @ q_tilde.ravel()).reshape(q.shape)
            if np.abs(swept - q).max() <= 1e-10 * np.abs(swept).max():
                return swept
            q = self.evaluate(self.greedy(swept, tolerance=0), beta)

    def correct(self, q: np.ndarray, mu: np.ndarray, beta: Any, zeta: Any) -> np.ndarray:
        """The paper's operator R: q plus the expected sum of its errors along one segment."""
        stops = termination(self._ends, beta)
        q_tilde = (1 - stops) * q + stops * (mu * q).sum(1, keepdims=True)
        errors = (self._reward + self._moves @ q_tilde.ravel()).reshape(q.shape) - q
        traces = (1 - termination(self._ends, zeta)) * (1 - stops + stops * mu)
        return q + self.traced_sum(errors, traces)

    def traced_sum(self, terms: np.ndarray, traces: np.ndarray) -> np.ndarray:
        """E[Σ_t γ^t c_1 … c_t terms(S_t, o)], following each option from each state."""
        system = sparse.eye_array(terms.size) - self._moves @ sparse.diags_array(traces.ravel())
        return np.reshape(spsolve(sparse.csc_matrix(system), terms.ravel()), terms.shape)

    def start_value(self, q: np.ndarray, mu: np.ndarray) -> float:
        return float(self.model.start @ (mu * q).sum(1))


def _spread(chosen: np.ndarray) -> np.ndarray:
    return chosen / chosen.sum(1, keepdims=True).clip(1)

"""The one recursion behind every target: a step's own error, plus the errors that follow it."""

import numpy as np

from qbeta_torch.compiling import jit


@jit()
def traced_returns(
    q: np.ndarray,
    q_next: np.ndarray,
    mu_next: np.ndarray,
    ratio: np.ndarray,
    reward: np.ndarray,
    discount: np.ndarray,
    beta: np.ndarray,
    stay: np.ndarray,
    switch: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """Return q + D for each option, as [T, B, options].

        v   = Σ_o' μ(o') q_next(o')
        δ_t = R_{t+1} + γ_{t+1} [(1 − β) q_next + β v] − q
        D_t = ρ_t δ_t + γ_{t+1} [stay · D_{t+1} + switch · Σ_o' μ(o') D_{t+1}(o')]

    `reward`, `discount` and `last` are [T, B], and the others [T, B, options]. Terminal states and
    options that cannot start may hold anything, NaN included, so a weight of 0 skips its term.
    """
    length, count, options = q.shape
    returns, later = q.copy(), np.zeros(options)  # D_{t+1}
    for b in range(count):
        for t in range(length - 1, -1, -1):
            goes_on = t < length - 1 and not last[t, b] and discount[t, b] != 0
            v = switched = 0.0
            for o in range(options):
                v += _times(mu_next[t, b, o], q_next[t, b, o])
                switched += _times(mu_next[t, b, o], later[o])
            for o in range(options):
                if ratio[t, b, o] == 0:
                    later[o] = 0
                    continue
                arrival = _times(1 - beta[t, b, o], q_next[t, b, o]) + _times(beta[t, b, o], v)
                error = reward[t, b] + _times(discount[t, b], arrival) - q[t, b, o]
                traced = _times(stay[t, b, o], later[o]) + _times(switch[t, b, o], switched)
                later[o] = ratio[t, b, o] * error + (discount[t, b] * traced if goes_on else 0.0)
                returns[t, b, o] += later[o]
    return returns


@jit(inline="always")
def _times(weight: float, value: float) -> float:
    return np.float64(weight) * value if weight != 0 else 0.0

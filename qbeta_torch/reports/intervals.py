"""Means over seeds, with 95% intervals."""

from typing import Any, NamedTuple

import numpy as np
from scipy.stats import bootstrap, norm, t

RESAMPLES = 4000
FEWEST_FOR_BOOTSTRAP = 5  # its interval never passes the seeds' own range


class Interval(NamedTuple):
    """Numbers, or arrays of them. One seed gives no interval: `low` and `high` are then NaN."""

    mean: Any
    low: Any
    high: Any

    def text(self, digits: int = 3) -> str:
        mean, low, high = (number(value, digits) for value in self)
        return mean if np.isnan(self.low) else f"{mean} [{low}, {high}]"


def over_seeds(values: Any) -> Interval:
    """`values` is [seeds, …]. The same values always give the same interval."""
    values = np.asarray(values, float)
    mean = values.mean(0)
    if len(values) < 2:
        return Interval(mean, mean * np.nan, mean * np.nan)
    if (count := len(values)) < FEWEST_FOR_BOOTSTRAP:
        mean = mean.clip(values.min(0), values.max(0))
        reach = t.ppf(0.975, count - 1) * (values - values[0]).std(0, ddof=1) / np.sqrt(count)
        return Interval(mean, mean - reach, mean + reach)
    # Plain percentiles are too narrow for few seeds. These are Hesterberg's expanded ones.
    tail = norm.sf(np.sqrt(count / (count - 1)) * t.ppf(0.975, count - 1))
    settings = {"n_resamples": RESAMPLES, "batch": 1000, "method": "percentile"}
    settings["confidence_level"] = 1 - 2 * tail
    result = bootstrap((values,), np.mean, **settings, rng=np.random.default_rng(0))  # type: ignore[call-overload]
    # A mean of equal numbers can round to just outside them.
    return Interval(*np.clip([mean, *result.confidence_interval], values.min(0), values.max(0)))


def number(value: float, digits: int) -> str:
    """Significant digits, but never an exponent in place of whole digits."""
    return f"{value:.0f}" if abs(value) >= 10**digits - 0.5 else f"{value + 0.0:.{digits}g}"

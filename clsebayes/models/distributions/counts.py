"""A count with a given mean and variance, as a function of uniform numbers.

The same numbers then give nearby counts at nearby moments, which a generator's draws do not.
"""

from typing import Any

import numpy as np

from clsebayes.graph.program import operate

_LARGE = 50.0


def count_quantile(mean: Any, variance: Any, u: Any, z: Any, v: Any) -> Any:
    """Return the count at the probability `u`, whose normal quantile is `z`; NaN if undefined.

    A small count is binomial, Poisson or negative binomial. A large one is a log-normal value,
    rounded at random. The second uniform number, `v`, does that rounding and that of the number of
    binomial trials, so that the mean is exact.
    """
    small, defined = mean < _LARGE, (mean >= 0) & (variance >= 0)
    some = np.minimum(np.maximum(mean, 1e-12), _LARGE)
    ratio = variance / some
    trials = np.maximum(np.floor(some / np.maximum(1 - ratio, 1e-6) + v), np.ceil(some))
    ratio = np.where(ratio < 1, np.maximum(1 - some / trials, 1e-5), np.maximum(ratio, 1 + 1e-9))
    counted = operate("call", some, ratio, np.where(small & defined, u, 0.0), detail=_summed)
    square = np.log1p(np.maximum(variance - 1 / 6, 0.0) / np.square(np.maximum(mean, _LARGE)))
    rounded = np.floor(mean * np.exp(np.sqrt(square) * z - square / 2) + v)
    return np.where(defined, np.where(small, counted, rounded), np.nan)


def _summed(mean: Any, ratio: Any, u: Any) -> Any:
    """Add up masses until they pass `u`. This runs on arrays, and compiled on numbers.

    With the `ratio` of variance to mean, all three distributions follow Katz's recurrence,
    (k + 1) p_{k+1} = (mean + (ratio - 1) k) p_k / ratio.
    """
    mass = np.exp(-mean * np.log(ratio) / (ratio - 1))
    total, count, k = mass, 0.0 * u * mass, 0.0
    while np.any((u > total) & (mass > 0)) and k < 10_000:
        count = count + ((u > total) & (mass > 0))
        mass = mass * np.maximum(mean + (ratio - 1) * k, 0.0) / (ratio * (k + 1))
        total, k = total + mass, k + 1
    return count

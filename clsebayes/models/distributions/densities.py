"""Log densities and masses in elementwise NumPy, so that they run in every arithmetic.

Counts of 1e9 make each half of the textbook forms so large that their difference loses the digits
that a sampler needs. These forms take logarithms of ratios near 1 instead.
"""

from typing import Any

import numpy as np
from scipy.special import gammaln

_TINY = 1e-300


def count_deviance(count: Any, mean: Any) -> Any:
    """Return count log(count / mean) - (count - mean), which is half the Poisson deviance."""
    some = np.maximum(count, 1.0)
    ratio = np.where(count > 0, np.maximum(mean, _TINY) / some, 1.0)
    near = np.maximum((mean - count) / some, -0.5)
    deviance = (
        mean - count - count * np.where((ratio > 0.5) & (count > 0), np.log1p(near), np.log(ratio))
    )
    return np.where((mean > 0) | ((mean == 0) & (count == 0)), deviance, np.inf)


def _stirling_excess(count: Any) -> Any:
    """Return log(count!) - (count log(count) - count)."""
    some = np.maximum(count, 1.0)
    series = 0.5 * np.log(2 * np.pi * some) + 1 / (12 * some)
    return np.where(count > 1e4, series, gammaln(count + 1) - count * np.log(some) + count)


def poisson(count: Any, mean: Any) -> Any:
    """Return the Poisson log mass."""
    return -count_deviance(count, mean) - _stirling_excess(count)


def binomial(count: Any, trials: Any, prob: Any) -> Any:
    """Return the binomial log mass, as that of two Poisson counts given their sum."""
    inside = (count >= 0) & (count <= trials)
    hits, misses = np.maximum(count, 0.0), np.maximum(trials - count, 0.0)
    mass = poisson(hits, trials * prob) + poisson(misses, trials * (1 - prob))
    return np.where(inside, mass + _stirling_excess(trials), -np.inf)


def negative_binomial(count: Any, mean: Any, size: Any) -> Any:
    """Return the log mass of the negative binomial law with variance mean + mean**2 / size."""
    size = np.maximum(size, 1e-100)
    total = count + size
    share = total / (mean + size)
    excess = (count - mean) / (mean + size)
    log_share = np.where(share > 0.5, np.log1p(np.maximum(excess, -0.5)), np.log(share))
    return (
        poisson(count, mean * share)
        + size * (log_share - excess)
        + _log_gamma_excess(total) - _log_gamma_excess(size)
    )  # fmt: skip


def _log_gamma_excess(x: Any) -> Any:
    """Return log Gamma(x) - (x log(x) - x)."""
    series = 0.5 * np.log(2 * np.pi / x) + 1 / (12 * x)
    return np.where(x > 1e4, series, gammaln(x) - x * np.log(x) + x)


def normal(error: Any, variance: Any) -> Any:
    """Return the normal log density of `error`."""
    return -0.5 * (np.log(2 * np.pi * variance) + error * error / variance)


def student_t(error: Any, variance: Any, df: Any) -> Any:
    """Return the log density of Student's t, scaled to the given variance; `df` is above 2."""
    return student_t_by_scale(error, variance * (df - 2) / df, df)


def student_t_by_scale(error: Any, squared_scale: Any, df: Any) -> Any:
    """Return the log density of Student's t times a scale, for any `df` above 0."""
    spread = df * squared_scale
    return (
        gammaln((df + 1) / 2)
        - gammaln(df / 2)
        - 0.5 * np.log(np.pi * spread)
        - (df + 1) / 2 * np.log1p(error * error / spread)
    )


def gamma(value: Any, mean: Any, relative: Any) -> Any:
    """Return the gamma log density, where `relative` is the variance over the squared mean."""
    shape, ratio = 1 / relative, value / mean
    density = shape * (np.log(ratio) - (ratio - 1)) - _log_gamma_excess(shape) - np.log(value)
    return np.where((value > 0) & (mean > 0), density, -np.inf)


def log_normal(value: Any, mean: Any, relative: Any) -> Any:
    """Return the log-normal log density, where `relative` is as for `gamma`."""
    square = np.log1p(relative)
    density = normal(np.log(value / mean) + square / 2, square) - np.log(value)
    return np.where((value > 0) & (mean > 0), density, -np.inf)

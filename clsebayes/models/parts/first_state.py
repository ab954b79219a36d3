"""Where a filter starts: the stationary distribution, and whether the series could come from it."""

import math
from typing import Any, NamedTuple

import numpy as np

from clsebayes.graph.operations import average
from clsebayes.graph.scope import Past, Values
from clsebayes.models.parts.autoregression import autocovariances, predictors
from clsebayes.models.parts.hidden_step import HiddenStep

_WANDERING = 15.0
"""n times von Neumann's ratio is about 9 for a random walk, and less for a trend."""

_OUTLYING = 12.0
"""The square of three and a half standard deviations."""

_WIDEST = 10.0
"""The most variance that the first state has, over that of the sample."""


class Stationary(NamedTuple):
    """The stationary distribution of a linear process, with harmless values where it has none.

    Attributes
    ----------
    exists
        1 or 0.
    covariances
        The autocovariances from lag 0 to one less than the order.
    """

    exists: Any
    level: Any
    covariances: list[Any]


def stationary(step: HiddenStep, p: Values, d: Past, dispersion: Any) -> Stationary:
    """Return the distribution, which exists if each partial autocorrelation is inside (-1, 1)."""
    slopes = [0.0 if each is None else each(p, d, lambda lag: 0.0) for each in step.slopes]
    shorter = predictors(slopes, lambda last: 1.0 * (np.abs(last) < 1) * last)
    exists = math.prod(1.0 * (np.abs(weights[-1]) < 1) for weights, _ in shorter)
    level = step.mean(p, d, lambda lag: 0.0) / (1 - exists * sum(slopes))
    variance = step.variance(p, d, lambda lag: level)
    covariances = autocovariances(shorter, dispersion * np.maximum(variance, 0.0))
    return Stationary(exists, level, covariances)


def first_moment(known: Stationary, z: Any, lag: int | None) -> Any:
    """Return the mean of the first state, or else its autocovariance at `lag`.

    These are the stationary ones until the process is far wider than the sample `z`. From there
    they go over smoothly to a vague distribution about the sample's mean, so that the likelihood
    has no barrier at a unit root and an interval can reach across one.
    """
    widest = _WIDEST * spread(z)
    width = np.maximum(known.covariances[0], widest)
    share = known.exists * widest / width
    if lag is None:
        return average(z) + share * share * (known.level - average(z))
    if lag:
        return share * share * known.covariances[lag]
    return share * known.covariances[0] + (1 - known.exists) * widest


def spread(z: Any) -> Any:
    """Return the variance of the observations about their average."""
    return average((z - average(z)) ** 2)


def looks_stationary(z: Any, last: Any, seen: Any, first: Any) -> Any:
    """Return 1 unless the series drifts across its range, or begins far from where it settles.

    `last` is the observation before z where that was `seen`, and `first` marks the start of a run.
    """
    usual = average(first) * spread(z)
    returns = average(seen * (z - last) ** 2) >= _WANDERING * usual * average(seen)
    return 1.0 * returns * (average(first * (z - average(z)) ** 2) < _OUTLYING * usual)

"""The Bienayme-Galton-Watson branching process (section 8.1)."""

from typing import Any

import numpy as np

from clsebayes.models.laws import POISSON
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.terms import Terms


def GaltonWatson(*, immigration: bool = False) -> Model:
    """Return the branching process in which each individual has `m` offspring on average.

    The mean is m N_{k-1} and the variance sigma^2 N_{k-1}, so the dispersion is the offspring
    variance, and both the CLSE and the QLE are the Harris estimator, sum N_k / sum N_{k-1}. A fit
    conditions on the first count, and steps after extinction carry no information.

    Parameters
    ----------
    immigration
        Add a Poisson number of arrivals at each step, with mean `immigration`. The variance is
        then proportional to the mean, and the CLSE's weights are 1 / (N_{k-1} + 1).
    """
    if not immigration:
        return Model(
            mean=lambda p, d: p.m * d.y[-1],
            variance=lambda p, d: d.y[-1],
            parameters=[Parameter("m", lower=0)],
            start=_start,
            nonnegative=True,
            laws=POISSON,
            name="Galton-Watson",
            description="mean = m y[-1]; variance = y[-1]",
        )
    return Model(
        mean=lambda p, d: p.m * d.y[-1] + p.immigration,
        variance=lambda p, d: d.mu,
        weights=lambda d: 1 / (d.y[-1] + 1),
        parameters=[Parameter("m", lower=0), Parameter("immigration", lower=0)],
        start=_start,
        nonnegative=True,
        laws=POISSON,
        name="Galton-Watson with immigration",
        description="mean = m y[-1] + immigration; variance = mu",
    )


def _start(terms: Terms) -> dict[str, Any]:
    parents, children = terms.past.y[-1], terms.responses[0]
    return {
        "m": children.sum(axis=1) / np.maximum(parents.sum(axis=1), 1e-300),
        "immigration": 0.1 * np.median(children, axis=1) + 0.1 * children.mean(axis=1) / len(terms),
    }

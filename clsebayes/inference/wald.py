"""Wald intervals: the estimate, give or take so many standard errors."""

from typing import Any

import numpy as np
from scipy import special

from clsebayes.models.evaluation.terms import Array


def critical_value(prob: float, degrees_of_freedom: Any) -> Any:
    """Return the two-sided quantile of Student's t, or of the normal law at infinite degrees."""
    tail = (1 + prob) / 2
    normal = np.isinf(degrees_of_freedom)
    student = special.stdtrit(np.where(normal, 1.0, degrees_of_freedom), tail)
    return np.where(normal, special.ndtri(tail), student)


def wald_limits(
    estimate: Array, error: Array, degrees_of_freedom: Any, prob: float, bounds: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return estimate -+ t error, cut at the parameters' bounds."""
    distinct, places = np.unique(degrees_of_freedom, return_inverse=True)
    half = critical_value(prob, distinct)[places] * error
    return np.maximum(estimate - half, bounds[0]), np.minimum(estimate + half, bounds[1])

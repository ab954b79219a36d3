"""Confidence intervals for each parameter of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from clsebayes.errors import check_choice, check_prob
from clsebayes.models.terms import Array

if TYPE_CHECKING:
    from clsebayes.estimation.result import Fit

KINDS = ("wald",)


def critical_value(prob: float, degrees_of_freedom: Any) -> Any:
    """Return the two-sided quantile of Student's t, or of the normal law at infinite degrees."""
    tail = (1 + prob) / 2
    finite = np.where(np.isinf(degrees_of_freedom), 1.0, degrees_of_freedom)
    return np.where(
        np.isinf(degrees_of_freedom), special.ndtri(tail), special.stdtrit(finite, tail)
    )


def wald_limits(
    estimate: Array, error: Array, degrees_of_freedom: Any, prob: float, bounds: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return estimate -+ t error, cut at the parameters' bounds."""
    half = critical_value(prob, degrees_of_freedom) * error
    return np.maximum(estimate - half, bounds[0]), np.minimum(estimate + half, bounds[1])


def conf_int(fit: "Fit", prob: float, kind: str, cov: str) -> pd.DataFrame:
    """Do the work of `Fit.conf_int`."""
    check_prob(prob)
    check_choice("kind of interval", kind, KINDS)
    bounds = np.array([(each.lower, each.upper) for each in fit.parameters]).T
    estimate = np.array([fit.values[name] for name in fit.names])
    lower, upper = wald_limits(
        estimate,
        fit.standard_errors(cov),
        fit.degrees_of_freedom(cov),
        prob,
        (bounds[0], bounds[1]),
    )
    return pd.DataFrame({"lower": lower, "upper": upper}, index=fit.index)

"""Means that are linear in their coefficients, with starting values from least squares."""

from collections.abc import Mapping, Sequence
from math import comb, prod
from typing import Any

import numpy as np

from clsebayes.graph.backends.recursions import substitute
from clsebayes.graph.operations import lagged
from clsebayes.graph.scope import Key, Past, Values
from clsebayes.models.evaluation.terms import Array, Terms
from clsebayes.models.families import arguments
from clsebayes.models.families.arguments import Covariates, check_order

Regressors = dict[str, tuple[Key, ...]]
"""For each coefficient, the series and lags whose product it multiplies; none for an intercept."""

NOT_INVERTIBLE = (
    "The estimate is not invertible: the fitted errors never forget their pre-sample value of 0, "
    "so they are not the innovations and the intervals do not hold. The series may be "
    "over-differenced, or the orders too high for its length: lower them, or try other starting "
    "values."
)


def lags_of(series: str, prefix: str, order: int) -> Regressors:
    """Return the regressors ``prefix1`` .. on the last `order` values of `series`."""
    return {f"{prefix}{lag}": ((series, lag),) for lag in range(1, order + 1)}


def arma_regressors(p: int, q: int, intercept: bool, covariates: Covariates = None) -> Regressors:
    """Return the intercept, p past responses, q past errors and the covariates."""
    arguments.check_switch("intercept", intercept)
    regressors: Regressors = {"intercept": ()} if intercept else {}
    regressors |= lags_of("y", "ar", check_order("p", p)) | lags_of("e", "ma", check_order("q", q))
    return regressors | arguments.covariate_regressors(covariates, ("y", "dispersion", *regressors))


def linear_sum(regressors: Regressors, p: Values, d: Past, prefix: str = "") -> Any:
    """Return the sum of each coefficient times its regressor."""
    # The data are multiplied first, so that only one product carries the coefficient's derivative.
    data = {name: prod(d[series][-lag] for series, lag in regressors[name]) for name in regressors}
    return sum(p[prefix + name] * data[name] for name in regressors)


def in_words(regressors: Regressors, prefix: str = "") -> str:
    """Return `linear_sum` as text."""
    return " + ".join(
        " ".join([prefix + name, *(f"{each}[{-lag}]" if lag else each for each, lag in factors)])
        for name, factors in regressors.items()
    )


def least_squares(columns: Sequence[Any], target: Array) -> tuple[Array, Array]:
    """Regress `target` on `columns` in each replicate, whatever their units and their rank.

    Returns the coefficients, of shape (replicate, column), and the residuals.
    """
    if not columns:
        return np.empty((len(target), 0)), target
    count = max(len(each) for each in (target, *columns) if np.ndim(each) == 2)
    design = np.empty((count, len(columns), target.shape[1]))
    for index, column in enumerate(columns):
        design[:, index] = column
    gram = design @ design.mT
    gram[~np.isfinite(gram)] = 0.0
    norms = np.sqrt(gram.diagonal(0, 1, 2))
    norms[norms == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / norms[:, None] / norms[:, :, None])
    along = np.vecmat(np.matvec(design, target) / norms, vectors)
    kept = values > 1e-13 * values[:, -1:]
    coefficients = np.matvec(vectors, along / np.where(kept, values, np.inf)) / norms
    return coefficients, target - np.vecmat(coefficients, design)


def slopes_of(columns: Sequence[Any], target: Array) -> Array:
    """Return each replicate's least squares slopes, with an intercept: (replicate, column)."""
    series = np.broadcast_arrays(target, *columns)
    target, *centred = (values - values.mean(axis=1, keepdims=True) for values in series)
    return least_squares(centred, target)[0]


def columns_of(regressors: Regressors, terms: Terms, errors: Array | None = None) -> list[Any]:
    """Return the value of each regressor at each term, with `errors` standing in for e."""

    def read(key: Key) -> Array:
        return terms.inputs[key] if key in terms.inputs else lagged(errors, key[1], 0.0, terms.run)

    columns = (prod(map(read, factors), start=1.0) for factors in regressors.values())
    return [np.where(np.isnan(column), 0.0, column) for column in columns]


def on_errors(regressors: Regressors) -> dict[str, int]:
    """Return the lag of the past error that each coefficient multiplies, where there is one."""
    return {name: lag for name, keys in regressors.items() for series, lag in keys if series == "e"}


def moving_average_bounds(q: int, prefix: str = "") -> dict[str, tuple[float, float]]:
    """Return the range of each coefficient over the invertible moving averages of order q."""
    return {f"{prefix}ma{lag}": (-comb(q, lag), comb(q, lag)) for lag in range(1, q + 1)}


def regression_start(regressors: Regressors, terms: Terms) -> dict[str, Array]:
    """Return starting values by least squares, with the residuals of a long regression as errors.

    The coefficients of the errors are offered at several fractions of that estimate, down to 0,
    so that one candidate at least is invertible. The others are fitted again for each.
    """
    response, moving = terms.responses[0], on_errors(regressors)
    observed = {name: each for name, each in regressors.items() if name not in moving}
    known = columns_of(observed, terms)
    coefficients, errors = least_squares(known, response)
    if not moving:
        return dict(zip(observed, coefficients.T, strict=True))
    depth = min(2 * max(moving.values()) + 6, len(terms) // 5)
    _, errors = least_squares(known + columns_of(lags_of("e", "", depth), terms, errors), response)
    hidden = columns_of({name: regressors[name] for name in moving}, terms, errors)
    both = least_squares(known + hidden, response)[0]
    without = np.hstack([coefficients, np.zeros((len(both), len(moving)))])
    candidates = without[..., None] + (both - without)[..., None] * np.array([0.0, 0.5, 0.8, 1.0])
    return dict(zip((*observed, *moving), candidates.swapaxes(0, 1), strict=True))


def filtered(slopes: Mapping[int, Any], sources: Array) -> Array:
    """Solve x_k = source_k + sum_j slopes[j]_k x_{k-j} from zeros, for each row of `sources`."""
    band = np.zeros((1, sources.shape[1], max(slopes) + 1))
    for lag, slope in slopes.items():
        band[..., -1 - lag] = -slope
    return substitute(band, sources)


def invertibility(regressors: Regressors, p: Values, terms: Terms) -> list[str]:
    """Warn unless a change in the first error has shrunk by the end of the observed path.

    The coefficients may vary by term, as they do between regimes.
    """
    if not (moving := on_errors(regressors)):
        return []
    slopes: dict[int, Any] = dict.fromkeys(moving.values(), 0.0)
    for name, lag in moving.items():
        others = tuple(key for key in regressors[name] if key[0] != "e")
        slopes[lag] = slopes[lag] - linear_sum({name: others}, p, terms.past)
    order = max(slopes)
    if all(np.ndim(each) == 0 for each in slopes.values()):
        growth = np.roots([1, *(-slopes.get(lag, 0.0) for lag in range(1, order + 1))])
    else:
        growth = filtered(slopes, np.eye(1, len(terms)))[0, -order:]
    return [] if (np.abs(growth) < 1 - 1e-6).all() else [NOT_INVERTIBLE]

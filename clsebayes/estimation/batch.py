"""The same estimator on every replicate of a data set, with errors and flags."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clsebayes.data.series.observations import Observations
from clsebayes.estimation.estimate import estimate
from clsebayes.estimation.estimator import Estimator
from clsebayes.estimation.flags import FAILED, ON_LOWER, ON_UPPER, SEARCHED, UNDETERMINED, explosive
from clsebayes.estimation.points import as_table
from clsebayes.estimation.precision import extremes
from clsebayes.estimation.problem import bounds_of, in_parts, pose
from clsebayes.estimation.solver.descent import Rows
from clsebayes.estimation.solver.status import Status
from clsebayes.models.evaluation.terms import Array, take
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter
from clsebayes.models.support import impossible_series


class Batch(NamedTuple):
    """Results by replicate, and by free parameter where they have a second axis; NaN if failed."""

    estimate: Array
    se: Array
    degrees_of_freedom: Array
    dispersion: Array
    nobs: Rows
    status: Rows
    evaluations: Rows
    se_given_nuisance: Array
    search: Array
    explosive: Array


def batch_flags(batch: Batch, free: list[Parameter]) -> Array:
    """Return `Fit.flags` by replicate: why a Wald interval does not hold, or an empty string."""
    low, high = bounds_of(free)
    hair = 1e-5 * np.nan_to_num(batch.se, posinf=0.0)
    cases = {
        FAILED: (batch.status != Status.CONVERGED)[:, None],
        SEARCHED: np.array([each.candidates is not None for each in free]),
        ON_LOWER: batch.estimate - low <= hair,
        ON_UPPER: high - batch.estimate <= hair,
        "not invertible": batch.explosive[:, None],
        UNDETERMINED: np.isnan(batch.se),
    }
    return np.select(np.broadcast_arrays(*cases.values()), list(cases), "")


def fit_batch(
    model: Model,
    observations: Observations,
    estimator: Estimator,
    start: Mapping[str, float],
    cov: str,
    threads: int = 1,
) -> Batch:
    """Fit every replicate of `observations`, a cache-sized part at a time.

    A compiled job shares its parts among `threads`, which changes no number.
    """
    count = max(len(column) for column in observations.columns.values())
    names = [name for name in model.names if name not in estimator.fixed]
    shape = (count, len(names))
    batch = Batch(
        np.full(shape, np.nan),
        np.full(shape, np.nan),
        np.full(count, np.nan),
        np.full(count, np.nan),
        np.zeros(count, int),
        np.full(count, Status.TOO_FEW_TERMS.value),
        np.zeros(count, int),
        np.full(shape, np.nan),
        np.full(count, "", dtype="U9"),
        np.zeros(count, bool),
    )
    values = len(observations.step) * len(model.response)
    estimator = estimator.for_job(count, values)

    def solve(rows: Rows) -> None:
        columns = {name: take(column, rows) for name, column in observations.columns.items()}
        problem = pose(model, replace(observations, columns=columns), estimator)
        if problem.response[0].size < len(names):
            return
        fits = estimate(problem, start, search=True)
        impossible = impossible_series(model, problem.terms, problem.active)
        fits.status[impossible] = Status.INVALID_DATA
        solved, precision = fits.converged, fits.precision
        batch.estimate[rows[solved]] = as_table(fits.point, names)[solved]
        covariance, point = fits.covariance(cov), fits.point
        errors = extremes.standard_errors(covariance, problem.free, precision, point, cov)
        batch.se[rows] = errors[:, [problem.free.index(name) for name in names]]
        batch.explosive[rows] = solved & explosive(problem, point)
        batch.se[rows[batch.explosive[rows]]] = np.nan
        batch.degrees_of_freedom[rows] = precision.degrees_of_freedom(cov)
        batch.dispersion[rows] = np.where(solved, precision.dispersion, np.nan)
        batch.nobs[rows] = fits.problem.used.any(axis=2).sum(axis=1)
        batch.status[rows], batch.evaluations[rows] = fits.status, fits.evaluations
        if fits.search:
            batch.search[rows] = fits.search.outcomes()
        if given := fits.given:
            places = [problem.free.index(name) for name in given.problem.free]
            variances = np.diagonal(given.covariance(cov), axis1=1, axis2=2)
            batch.se_given_nuisance[np.ix_(rows[solved], places)] = np.sqrt(variances[solved])

    entries = values * shape[1] / 2
    parts = [part for rows in _alike(observations, count) for part in in_parts(rows, entries)]
    if model._structure.smooths:  # each series has its own knots
        parts = list(np.arange(count)[:, None])
    if len(parts) > 1 and threads > 1 and estimator.backend.kernels:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(solve, parts))
    else:
        for rows in parts:
            solve(rows)
    return batch


def _alike(observations: Observations, count: int) -> list[Rows]:
    """Return the sets of replicates that have their missing values in the same rows."""
    missing = [np.isnan(values) for values in observations.columns.values() if len(values) > 1]
    if not any(marks.any() for marks in missing):
        return [np.arange(count)]
    pattern = np.unique(np.packbits(np.hstack(missing), axis=1), axis=0, return_inverse=True)[1]
    order = np.argsort(pattern.ravel(), kind="stable")
    return np.split(order, np.flatnonzero(np.diff(pattern.ravel()[order])) + 1)

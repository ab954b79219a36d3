"""`fit_many`: the same fit for many series at once."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from clsebayes.data.intake import as_replicates
from clsebayes.data.observations import Observations
from clsebayes.errors import check_choice, check_prob
from clsebayes.estimation import findings
from clsebayes.estimation.estimate import BATCH_VALUES, covariances, estimate
from clsebayes.estimation.estimator import Estimator, choose_estimator
from clsebayes.estimation.fitting import covariates_of, runs_in_time
from clsebayes.estimation.influence import COVARIANCES
from clsebayes.estimation.intervals import wald_limits
from clsebayes.estimation.problem import pose
from clsebayes.estimation.solver import Rows
from clsebayes.estimation.status import Status
from clsebayes.models.model import Model
from clsebayes.models.parameter import Parameter, match_values
from clsebayes.models.terms import Array, take

if TYPE_CHECKING:
    import xarray as xr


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


def fit_many(
    model: Model,
    paths: Any,
    method: str = "qle",
    *,
    covariates: Mapping[str, Any] | None = None,
    cov: str = "model",
    prob: float = 0.95,
    start: Mapping[str, float] | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Fit each of many series on its own, far faster than a loop of `fit`.

    Parameters
    ----------
    paths
        Values on (replicate, time), or (replicate, time, response); or what `Model.simulate`
        returns for several replicates. NaN is missing.
    covariates
        Values by name on (time,) or (replicate, time).
    cov, prob
        The covariance behind "se", and the probability of the Wald intervals.
    method, start, **options
        As in `fit`: fixed, weights, divisor, instruments, dispersion, window, nuisance, max_iter.

    Returns
    -------
    A Dataset with "estimate", "se" and "on_bound" on (replicate, parameter), "interval" on those
    and ci_bound, and "converged", "status", "nobs" and "dispersion" by replicate. A replicate that
    fails has NaN and a status in words. Where "flag" is not empty, as for a threshold or an
    estimate on a bound, the Wald interval is missing or does not hold: use `Fit.conf_int` there.
    With a nuisance there are also "se_given_nuisance" and "interval_given_nuisance".
    """
    import xarray as xr

    check_choice("covariance", cov, COVARIANCES)
    check_prob(prob)
    estimator = choose_estimator(model, method, **options)
    given = match_values(model.parameters, start, "starting value")
    if isinstance(paths, xr.Dataset):
        covariates = {**{str(name): paths[name] for name in paths.data_vars}, **(covariates or {})}
        paths = xr.concat([covariates.pop(name) for name in model.response], "response").transpose(
            ..., "response"
        )
    observations = as_replicates(
        paths,
        responses=model.response,
        covariates=covariates_of(model, estimator),
        data=covariates,
        ordered=runs_in_time(model, estimator),
    )
    batch = fit_batch(model, observations, estimator, given, cov)
    free = [each for each in model.parameters if each.name not in estimator.fixed]
    low, high = np.array([(each.lower, each.upper) for each in free]).T
    limits = wald_limits(
        batch.estimate, batch.se, batch.degrees_of_freedom[:, None], prob, (low, high)
    )
    margin = np.minimum(batch.estimate - low, high - batch.estimate)
    labels = getattr(paths, "coords", {}).get("replicate", np.arange(len(batch.status)))
    both = ("replicate", "parameter")
    extra: dict[str, Any] = {}
    if estimator.nuisance is not None:
        error, degrees = batch.se_given_nuisance, batch.degrees_of_freedom[:, None]
        narrow = np.stack(wald_limits(batch.estimate, error, degrees, prob, (low, high)), axis=-1)
        extra["se_given_nuisance"] = (both, error)
        extra["interval_given_nuisance"] = ((*both, "ci_bound"), narrow)
    return xr.Dataset(
        {
            "estimate": (both, batch.estimate),
            "se": (both, batch.se),
            "interval": ((*both, "ci_bound"), np.stack(limits, axis=-1)),
            "on_bound": (both, margin <= 1e-5 * np.nan_to_num(batch.se, posinf=0.0)),
            "flag": (both, batch_flags(batch, free)),
            "converged": ("replicate", batch.status == Status.CONVERGED),
            "status": ("replicate", np.array([each.label for each in Status])[batch.status]),
            "nobs": ("replicate", batch.nobs),
            "dispersion": ("replicate", batch.dispersion),
            **extra,
        },
        coords={
            "replicate": np.asarray(labels),
            "parameter": [each.name for each in free],
            "ci_bound": ["lower", "upper"],
        },
        attrs={"model": model.name, "method": estimator.method, "cov": cov, "prob": prob},
    )


def batch_flags(batch: Batch, free: list[Parameter]) -> Array:
    """Return `Fit.flags` by replicate: why a Wald interval does not hold, or an empty string."""
    low, high = np.array([(each.lower, each.upper) for each in free]).T
    hair = 1e-5 * np.nan_to_num(batch.se, posinf=0.0)
    cases = {
        findings.FAILED: (batch.status != Status.CONVERGED)[:, None],
        findings.SEARCHED: np.array([each.candidates is not None for each in free]),
        findings.ON_LOWER: batch.estimate - low <= hair,
        findings.ON_UPPER: high - batch.estimate <= hair,
        findings.UNDETERMINED: np.isnan(batch.se),
    }
    return np.select(np.broadcast_arrays(*cases.values()), list(cases), "")


def fit_batch(
    model: Model,
    observations: Observations,
    estimator: Estimator,
    start: Mapping[str, float],
    cov: str,
) -> Batch:
    """Fit every replicate of `observations`, a cache-sized part at a time."""
    count = max(len(each) for each in observations.columns.values())
    shape = (count, len(model.parameters) - len(estimator.fixed))
    batch = Batch(
        np.full(shape, np.nan),
        np.full(shape, np.nan),
        np.full(count, np.nan),
        np.full(count, np.nan),
        np.zeros(count, int),
        np.full(count, Status.TOO_FEW_TERMS.value),
        np.zeros(count, int),
        np.full(shape, np.nan),
    )
    size = max(1, BATCH_VALUES // (len(observations.step) * len(model.response) * max(shape[1], 1)))
    for rows in _parts(observations, count, size):
        columns = {name: take(each, rows) for name, each in observations.columns.items()}
        problem = pose(model, replace(observations, columns=columns), estimator)
        if problem.response[0].size < len(problem.free):
            continue
        found = estimate(problem, start)
        covariance, batch.degrees_of_freedom[rows], dispersion = covariances(found, cov)
        solved = found.status == Status.CONVERGED
        values = np.concatenate([found.point[name] for name in problem.free], axis=1)
        batch.estimate[rows] = np.where(solved[:, None], values, np.nan)
        batch.se[rows] = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        batch.dispersion[rows] = np.where(solved, dispersion, np.nan)
        batch.nobs[rows] = found.problem.used.any(axis=2).sum(axis=1)
        batch.status[rows], batch.evaluations[rows] = found.status, found.evaluations
        if found.stages:
            given = found.stages.given
            places = [problem.free.index(name) for name in given.problem.free]
            variances = np.diagonal(covariances(given, cov)[0], axis1=1, axis2=2)
            batch.se_given_nuisance[np.ix_(rows[solved], places)] = np.sqrt(variances[solved])
    return batch


def _parts(observations: Observations, count: int, size: int) -> Iterator[Rows]:
    """Yield at most `size` replicates at a time that have their missing values in the same rows."""
    missing = [np.isnan(each) for each in observations.columns.values() if len(each) > 1]
    groups = [np.arange(count)]
    if any(each.any() for each in missing):
        pattern = np.unique(np.packbits(np.hstack(missing), axis=1), axis=0, return_inverse=True)[1]
        order = np.argsort(pattern.ravel(), kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(pattern.ravel()[order])) + 1)
    for group in groups:
        yield from np.array_split(group, -(-len(group) // size))

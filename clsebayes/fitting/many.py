"""`fit_many`: the same fit for many series at once."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from clsebayes.data.series.categories import listed_columns
from clsebayes.data.series.replicates import as_replicates, columns_of
from clsebayes.errors import OptionError, check_choice, check_count, check_prob
from clsebayes.estimation.batch import batch_flags, fit_batch
from clsebayes.estimation.estimator import choose_estimator
from clsebayes.estimation.precision.influence import COVARIANCES
from clsebayes.estimation.problem import bounds_of, covariates_of
from clsebayes.estimation.solver.status import Status
from clsebayes.estimation.specification import WEIGHTS, Specification
from clsebayes.inference.wald import wald_limits
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.model import Model
from clsebayes.models.variation import factor_in, with_positions
from clsebayes.reporting.progress import with_progress

if TYPE_CHECKING:
    import xarray as xr

# The options of `fit` that an array of series leaves no place for, each with its reason.
_REFUSED = {
    "response": "paths holds the response. Pass that variable, and the others in covariates",
    "time": "the times are the coordinate of a DataArray, or the columns of a DataFrame",
    "group": "each series is one path. Use fit for several paths that share their parameters",
    "random": "each series is one path, with no groups to vary among. Use fit with group=",
}


@with_progress("Fitting")
def fit_many(
    model: Model,
    paths: Any,
    method: str = "qle",
    *,
    covariates: Mapping[str, Any] | None = None,
    cov: str = "model",
    prob: float = 0.95,
    start: Mapping[str, float] | None = None,
    backend: str = "auto",
    threads: int | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Fit each of many series on its own, far faster than a loop of `fit`.

    Parameters
    ----------
    model
        The `Model` of every series.
    paths
        Values on (replicate, time), or (replicate, time, response); or what `Model.simulate`
        returns for several replicates. NaN is missing.
    covariates
        Values by name on (time,) or (replicate, time).
    cov, prob
        The covariance behind "se", and the probability of the Wald intervals.
    method, start, **options
        As in `fit`, but for those that name the columns of a table or need groups: response, time,
        group and random. Weights that are numbers are laid out as a covariate is, and `by` names
        covariates, which may hold labels.
    backend
        "numba" compiles the model, "numpy" never does, and "auto" compiles for 200 or more series
        that have 500,000 values in all. The two agree to far within a standard error.
    threads
        How many share a compiled batch, by default one for each core. It changes no number.

    Returns
    -------
    xarray.Dataset
        "estimate", "se" and "on_bound" on (replicate, parameter), "interval" on those and ci_bound,
        and "converged", "status", "nobs" and "dispersion" by replicate. A replicate that fails has
        NaN and a status in words. Where "flag" is not empty, as for a threshold or an estimate on a
        bound, the Wald interval is missing or does not hold: use `Fit.conf_int` there. With a
        nuisance there are also "se_given_nuisance" and "interval_given_nuisance". For a replicate
        that was also tried from other starts, "search" is "improved", "no better" or "doubtful".

    Examples
    --------
    Each row is a series, and its estimate is the children over the parents: 75 / 50 and 96 / 80.

    >>> import clsebayes as cb
    >>> paths = [[10, 16, 24, 35], [20, 27, 33, 36]]
    >>> fits = cb.fit_many(cb.models.GaltonWatson(), paths)
    >>> fits["estimate"].sel(parameter="m").values.round(4).tolist()
    [1.5, 1.2]
    """
    import xarray as xr

    check_choice("covariance", cov, COVARIANCES)
    check_prob(prob)
    if threads is not None:
        check_count("threads", threads)
    specification = Specification.of({**options, "start": start, "backend": backend})
    for name, reason in _REFUSED.items():
        if getattr(specification, name) is not None:
            raise OptionError(f"fit_many takes no {name}=: {reason}.")
    by_level = specification.by or (isinstance(model, Model) and model._traits.by)
    columns = columns_of(paths if by_level else None, covariates)
    model, specification = specification.with_levels(
        model, lambda names: factor_in([columns], listed_columns(names, "by"))
    )
    if specification.numeric_weights:
        columns[WEIGHTS] = specification.weights
    estimator = choose_estimator(model, method, specification)
    observations = as_replicates(
        paths,
        responses=model.response,
        covariates=covariates_of(model, estimator),
        data=with_positions(columns, model._traits.by.values()),
    )
    start = specification.starting_values(model)
    batch = fit_batch(model, observations, estimator, start, cov, threads or _cores())
    free = [parameter for parameter in model.parameters if parameter.name not in estimator.fixed]
    low, high = bounds_of(free)
    margin = np.minimum(batch.estimate - low, high - batch.estimate)
    both, degrees = ("replicate", "parameter"), batch.degrees_of_freedom[:, None]

    def errors(suffix: str, se: Array) -> dict[str, tuple[tuple[str, ...], Array]]:
        limits = np.stack(wald_limits(batch.estimate, se, degrees, prob, (low, high)), axis=-1)
        return {f"se{suffix}": (both, se), f"interval{suffix}": ((*both, "ci_bound"), limits)}

    labels = getattr(paths, "coords", {}).get("replicate", np.arange(len(batch.status)))
    return xr.Dataset(
        {
            "estimate": (both, batch.estimate),
            **errors("", batch.se),
            "on_bound": (both, margin <= 1e-5 * np.nan_to_num(batch.se, posinf=0.0)),
            "flag": (both, batch_flags(batch, free)),
            "converged": ("replicate", batch.status == Status.CONVERGED),
            "status": ("replicate", np.array([status.label for status in Status])[batch.status]),
            "search": ("replicate", batch.search),
            "nobs": ("replicate", batch.nobs),
            "dispersion": ("replicate", batch.dispersion),
            **(errors("_given_nuisance", batch.se_given_nuisance) if estimator.nuisance else {}),
        },
        coords={
            "replicate": np.asarray(labels),
            "parameter": [parameter.name for parameter in free],
            "ci_bound": ["lower", "upper"],
        },
        attrs={"model": model.name, "method": estimator.method, "cov": cov, "prob": prob},
    )


def _cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

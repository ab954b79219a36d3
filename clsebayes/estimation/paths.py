"""`Fit.estimate_path`: the estimate from the data so far, or from a moving window, over time."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from clsebayes import figures, limits
from clsebayes.errors import LimitError, OptionError, check_choice, check_count, check_prob
from clsebayes.estimation import residuals, spans
from clsebayes.estimation.influence import COVARIANCES
from clsebayes.estimation.intervals import wald_limits
from clsebayes.estimation.status import Status

if TYPE_CHECKING:
    import xarray as xr

    from clsebayes.estimation.result import Fit

_DEFAULT_POINTS = 200
_DEFAULT_TERMS = 5_000_000


def follow(
    fit: "Fit", window: int | None, prob: float, cov: str, every: int | None
) -> "xr.Dataset":
    """Do the work of `Fit.estimate_path`."""
    import xarray as xr

    fit.require_convergence("path of estimates")
    check_prob(prob)
    check_choice("covariance", cov, COVARIANCES)
    estimator, terms = fit.problem.estimator, fit.problem.terms
    if fit.method == "mle" or estimator.nuisance is not None:
        raise OptionError(
            "A path of estimates follows a CLSE, a QLE or estimating equations. Use the fit that "
            "was refitted, or with a nuisance, fit.given_nuisance().estimate_path()."
        )
    problem = replace(fit.problem, whitener=None, correlation=None)
    steps = spans.clock(problem)
    used = residuals.counted(fit).any(axis=1)
    ends, firsts = np.unique(steps[used], return_index=True)
    rows = terms.rows[used][firsts]
    if window is not None:
        check_count("window", window)
        if window > ends[-1]:
            raise OptionError(f"The window of {window} steps is longer than the fit's {ends[-1]}.")
        ends, rows = ends[ends >= window], rows[ends >= window]
        problem = replace(problem, estimator=replace(estimator, window=window))
    if every is None:
        every = -(-len(ends) // int(np.clip(_DEFAULT_TERMS // len(terms), 20, _DEFAULT_POINTS)))
    check_count("every", every)
    ends, rows = ends[::-every][::-1], rows[::-every][::-1]
    if len(ends) * len(terms) > limits.REFITTED_TERMS:
        raise LimitError(
            f"{len(ends):,} fits over {len(terms):,} terms are past the limit of "
            f"{limits.REFITTED_TERMS:,} refitted terms. Raise every."
        )

    shape = (len(ends), len(problem.free))
    estimate, error, degrees = np.full(shape, np.nan), np.full(shape, np.nan), np.empty(len(ends))
    start = {name: fit.values[name] for name in problem.free}
    after = 0 * ends if window is None else ends - window
    for _, places, found in spans.solve_spans(problem, 1, after, ends, start):
        influence, solved = found.influence(), found.status == Status.CONVERGED
        variances = np.diagonal(influence.covariance(cov), axis1=1, axis2=2)
        degrees[places] = influence.degrees_of_freedom(cov)
        for index, name in enumerate(problem.free):
            known = solved
            if name in influence.names:
                # An undetermined parameter stays at its start, the estimate from all the data.
                known = solved & influence.determined[:, influence.names.index(name)]
                error[places[known], index] = np.sqrt(variances[known, influence.names.index(name)])
            estimate[places[known], index] = found.point[name][known, 0]
    band = wald_limits(estimate, error, degrees[:, None], prob, problem.bounds(problem.free))
    labels = terms.observations.labels.get_level_values(-1)[rows]
    several = bool(terms.observations.path[-1])
    both = ("time", "parameter")
    return xr.Dataset(
        {
            "estimate": (both, estimate),
            "se": (both, error),
            "interval": ((*both, "ci_bound"), np.stack(band, axis=-1)),
            "overall": ("parameter", list(start.values())),
        },
        {
            "time": terms.observations.step[rows] if several else residuals.drawable(labels, ends),
            "parameter": list(problem.free),
            "ci_bound": ["lower", "upper"],
        },
        {
            "time": "step" if several else str(labels.name or "time"),
            "window": window or 0,
            "prob": prob,
            "cov": cov,
        },
    )


def plot_path(path: "xr.Dataset") -> Any:
    """Draw each estimate of a path with its pointwise band, and the estimate from all the data."""
    figure, axes = figures.grid(path.sizes["parameter"], size=(4.0, 2.8))
    time, blue = path["time"].values, figures.COLOURS[0]
    for index, axis in enumerate(axes):
        one = path.isel(parameter=index)
        estimate, (lower, upper) = one["estimate"].values, one["interval"].values.T
        axis.fill_between(time, lower, upper, color=blue, alpha=0.2, linewidth=0)
        axis.plot(time, estimate, color=blue, marker="." if len(time) < 60 else "")
        axis.axhline(one["overall"].item(), color=figures.COLOURS[6], linewidth=0.8, linestyle="--")
        axis.set(title=figures.literal(one["parameter"].item()))
        axis.set_xlabel(figures.literal(path.attrs["time"]))
        if time.dtype.kind == "M":
            axis.tick_params(axis="x", labelrotation=30)
        # The first few fits can be wild, and would flatten the rest.
        low, high = np.fmin(lower, estimate), np.fmax(upper, estimate)
        low, high = (each[np.isfinite(each)] for each in (low, high))
        if len(low) > 10 and len(high) > 10:
            bottom, top = np.quantile(low, 0.15), np.quantile(high, 0.85)
            if top > bottom:
                reach = 0.75 * (top - bottom)
                limit = axis.get_ylim()
                axis.set_ylim(max(bottom - reach, limit[0]), min(top + reach, limit[1]))
    window = path.attrs["window"]
    kind = f"Windows of {window} step(s)" if window else "All steps so far"
    figure.supxlabel(
        f"{kind}, with pointwise {100 * path.attrs['prob']:g}% bands; dashed: all the data",
        fontsize="small",
    )
    return figure

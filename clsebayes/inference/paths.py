"""`Fit.estimate_path`: the estimate from the data so far, or from a moving window, over time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from clsebayes import limits
from clsebayes.errors import LimitError, OptionError, check_count, check_prob
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.points import as_table
from clsebayes.estimation.problem import Problem, bounds_of, clock, span_problems
from clsebayes.estimation.solution import Solution
from clsebayes.inference.wald import wald_limits
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.refusals import Feature
from clsebayes.reporting import figures
from clsebayes.reporting.text import counted

if TYPE_CHECKING:
    import xarray as xr


_DEFAULT_POINTS = 200
_DEFAULT_TERMS = 5_000_000


def follow(
    solution: Solution, window: int | None, prob: float, cov: str, every: int | None
) -> "xr.Dataset":
    """Do the work of `Fit.estimate_path`."""
    import xarray as xr

    require_convergence(solution, "path of estimates")
    solution.require(Feature.PATH)
    check_prob(prob)
    solution.covariance(cov)  # refuses an unknown kind before any fit is made
    terms, problem = solution.problem.terms, solution.problem_afresh
    names = [name for name in solution.named if name not in problem.fixed]
    steps = clock(problem)
    used = solution.problem.used[0].any(axis=1)
    ends, firsts = np.unique(steps[used], return_index=True)
    rows = terms.rows[used][firsts]
    if window is not None:
        check_count("window", window)
        if window > ends[-1]:
            raise OptionError(f"The window of {window} steps is longer than the fit's {ends[-1]}.")
        ends, rows = ends[ends >= window], rows[ends >= window]
        problem = problem.using(window=window)
    if every is None:
        every = -(-len(ends) // int(np.clip(_DEFAULT_TERMS // len(terms), 20, _DEFAULT_POINTS)))
    check_count("every", every)
    ends, rows = ends[::-every][::-1], rows[::-every][::-1]
    if len(ends) * len(terms) > limits.REFITTED_TERMS:
        raise LimitError(
            f"{len(ends):,} fits over {len(terms):,} terms are past the limit of "
            f"{limits.REFITTED_TERMS:,} refitted terms. Raise every."
        )

    shape = (len(ends), len(names))
    values, errors, degrees = np.full(shape, np.nan), np.full(shape, np.nan), np.empty(len(ends))
    after = 0 * ends if window is None else ends - window
    for _, places, part in span_problems(problem, 1, after, ends):
        values[places], errors[places], degrees[places] = _solve(solution, part, names, cov)
    bounds = bounds_of([parameter for parameter in solution.parameters if parameter.name in names])
    band = wald_limits(values, errors, degrees[:, None], prob, bounds)
    labels = terms.observations.time.axis[rows]
    several = bool(terms.observations.path[-1])
    both = ("time", "parameter")
    variables = {
        "estimate": (both, values),
        "se": (both, errors),
        "interval": ((*both, "ci_bound"), np.stack(band, axis=-1)),
        "overall": ("parameter", [solution.values[name] for name in names]),
    }
    times = terms.observations.step[rows] if several else figures.drawable(labels, ends)
    coords = {"time": times, "parameter": names, "ci_bound": ["lower", "upper"]}
    label = "step" if several else str(labels.name or "time")
    attrs = {"time": label, "window": window or 0, "prob": prob, "cov": cov}
    return xr.Dataset(variables, coords, attrs)


@np.errstate(all="ignore")
def _solve(
    solution: Solution, part: Problem, names: list[str], cov: str
) -> tuple[Array, Array, Array]:
    """Return the estimates and errors on (span, name), NaN where none, and degrees of freedom."""
    estimates = solution.repeat(part, part.replicates)
    values, precision = as_table(estimates.point, names), estimates.precision
    free = [parameter.name for parameter in estimates.criterion.parameters]
    errors = np.sqrt(estimates.covariance(cov).diagonal(0, 1, 2))[:, list(map(free.index, names))]
    # An undetermined parameter stays at its start, which is the estimate from all the data.
    for name, determined in zip(precision.names, precision.determined.T, strict=True):
        if name in names:
            values[~determined, names.index(name)] = np.nan
    lost = estimates.refused | ~estimates.converged
    values[lost] = errors[lost] = np.nan
    return values, errors, precision.degrees_of_freedom(cov)


def plot_path(path: "xr.Dataset") -> Any:
    """Draw each estimate of a path with its pointwise band, and the estimate from all the data."""
    figure, axes = figures.grid(path.sizes["parameter"], size=(4.0, 2.8))
    time, blue = path["time"].values, figures.COLOURS[0]
    for index, axis in enumerate(axes):
        one = path.isel(parameter=index)
        values, (lower, upper) = one["estimate"].values, one["interval"].values.T
        axis.fill_between(time, lower, upper, color=blue, alpha=0.2, linewidth=0)
        axis.plot(time, values, color=blue, marker="." if len(time) < 60 else "")
        axis.axhline(one["overall"].item(), color=figures.COLOURS[6], linewidth=0.8, linestyle="--")
        axis.set(title=figures.literal(one["parameter"].item()))
        axis.set_xlabel(figures.literal(path.attrs["time"]))
        if time.dtype.kind == "M":
            axis.tick_params(axis="x", labelrotation=30)
        # The first few fits can be wild, and would flatten the rest.
        low, high = np.fmin(lower, values), np.fmax(upper, values)
        low, high = (limits[np.isfinite(limits)] for limits in (low, high))
        if len(low) > 10 and len(high) > 10:
            bottom, top = np.quantile(low, 0.15), np.quantile(high, 0.85)
            if top > bottom:
                reach = 0.75 * (top - bottom)
                limit = axis.get_ylim()
                axis.set_ylim(max(bottom - reach, limit[0]), min(top + reach, limit[1]))
    window = path.attrs["window"]
    kind = f"Windows of {counted(window, 'step')}" if window else "All steps so far"
    bands = f"pointwise {100 * path.attrs['prob']:g}% bands"
    figure.supxlabel(f"{kind}, with {bands}; dashed: all the data", fontsize="small")
    return figure

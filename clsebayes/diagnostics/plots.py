"""The fit with its band, and its residuals, as arrays that can be saved and as plots."""

from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import special

from clsebayes.data.series.categories import combined
from clsebayes.data.spelling.source import show
from clsebayes.errors import OptionError, check_choice, check_prob
from clsebayes.estimation.findings import require_convergence
from clsebayes.estimation.problem import runs_in_time
from clsebayes.estimation.residuals import spread, standardised
from clsebayes.estimation.solution import Solution
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting import figures

if TYPE_CHECKING:
    import xarray as xr

_MOST_POINTS = 5_000
_MOST_GROUPS = 50


class _Curves(NamedTuple):
    """Which terms a plot joins into a curve, in what order, and against what."""

    time: str  # the name of the horizontal axis
    times: Array  # each term's place on it
    group: str  # what tells the curves apart
    groups: Array | None  # each term's curve as text, or None if there is only one
    order: Array  # the terms in the order of drawing
    run: Array  # for each of those, how many of its line precede it


def _arrange(solution: Solution) -> _Curves:
    """Return a curve for each group. Without lags, each level of `by` has one too."""
    problem = (solution.random or solution).problem
    terms, observations = problem.terms, problem.terms.observations
    groups, ordered = observations.groups, runs_in_time(problem.model, problem.estimator)
    times = observations.time.axis[terms.rows]
    keys = [] if groups is None else [groups.labels.take(terms.groups)]
    factors = dict.fromkeys(() if ordered else problem.model._traits.by.values())
    for factor in factors:
        level = terms.inputs[factor.covariate, 0][0].astype(int)
        # A level that is the same throughout each group adds nothing.
        if groups is None or pd.Series(level).groupby(terms.groups).nunique().max() > 1:
            keys.append(pd.Index(factor.levels, name=factor.name).take(level))
    step, order = observations.step[terms.rows], np.arange(len(terms))
    if not keys:
        drawn = figures.drawable(times, step)
        # Rows whose times repeat are not in the order of time.
        run = order if observations.time.fault else terms.run
        order = drawn.argsort(kind="stable")
        return _Curves(str(times.name or "time"), drawn, "", None, order, run)
    key = combined(keys)
    codes, labels = pd.factorize(key, use_na_sentinel=False)
    timed = times.dtype.kind in "iufM" and times.name not in (None, "step")
    sorting = {name for factor in factors for name in factor.columns}
    if not ordered and (not timed or observations.time.numbers_rows or times.name in sorting):
        made = {item.covariate for item in factors}
        choices = [
            pd.Index(terms.inputs[name, 0][0], name=observations.sources[name])
            for name in problem.model.covariates
            if name not in made
        ]
        times = _most_varied(choices, codes)
    drawn, run = figures.drawable(times, step), terms.run
    if not ordered:
        order = np.lexsort([drawn, codes])
        run = np.arange(len(order)) - np.searchsorted(codes[order], codes[order])
    texts = np.array([show(item) for item in labels])[codes]
    return _Curves(str(times.name or "time"), drawn, str(key.name), texts, order, run)


def _most_varied(covariates: list[pd.Index], curve: Array) -> pd.Index:
    """Return the covariate with the most values along a curve, or else the count of its rows."""
    counts = [pd.Series(covariate).groupby(curve).nunique().sum() for covariate in covariates]
    if max(counts, default=0) > curve.max() + 1:
        return covariates[int(np.argmax(counts))]
    return pd.Index(pd.Series(curve).groupby(curve).cumcount() + 1, name="observation")


def to_dataset(solution: Solution) -> "xr.Dataset":
    """Return all that `plot_fit` and `plot_residuals` draw, on (term, response)."""
    import xarray as xr

    require_convergence(solution, "residuals")
    terms, both = solution.problem.terms, ("term", "response")
    observations, observed = terms.observations, solution.problem.response[0]
    layout = _arrange(solution)
    names = [observations.sources[each] for each in solution.model.response]
    if solution.model.transform:
        names = [f"transformed {name}" for name in names]
    variables = {
        "residual": (both, standardised(solution)),
        "observed": (both, observed),
        "fitted": (both, observed - solution.errors()),
        "sd": (both, spread(solution)),
    }
    attrs = {"time": layout.time, "nonnegative": int(solution.model.nonnegative)}
    data = xr.Dataset(variables, {"time": ("term", layout.times), "response": names}, attrs)
    if layout.groups is not None:
        data = data.assign_coords(group=("term", layout.groups)).assign_attrs(group=layout.group)
    return data.isel(term=layout.order).assign(run=("term", layout.run))


def _thinned(data: "xr.Dataset", most: int = _MOST_POINTS) -> "xr.Dataset":
    return data.isel(term=slice(None, None, -(-data.sizes["term"] // most)))


def plot_fit(data: "xr.Dataset", prob: float = 0.95, groups: Any = None) -> Any:
    """Draw the response, its one-step mean, and a band of normal quantiles about the mean.

    Each group has its own curve, unless all share one. Where the colours run out, the curves have
    no bands and no key.
    """
    check_prob(prob)
    parts, count = _by_group(data, groups)
    parts = {label: _thinned(piece, _MOST_POINTS // len(parts)) for label, piece in parts.items()}
    dots = lines = list(zip(cycle(figures.COLOURS), parts.values()))
    if not count:
        dots = [("black", parts[""])]
    elif len(parts) > 1 and (common := _common_curve(data)) is not None:
        lines = [("grey", _thinned(common))]
    shown = sum(piece.sizes["term"] for piece in parts.values())
    style = {"marker": ".", "ls": "", "ms": (5 if count else 4) if shown < 300 else 1.5}
    figure, axes = figures.panels(data.sizes["response"], 1, (7.5, 3.2), sharex=True)
    for index, axis in enumerate(axes[:, 0]):
        curves = [(line.isel(response=index), colour) for colour, line in lines]
        lows = [_curve(axis, line, prob, colour, len(lines)) for line, colour in curves]
        marks = [
            axis.plot(piece["time"].values, piece["observed"].values[:, index], c=colour, **style)[
                0
            ]
            for colour, piece in dots
        ]
        axis.set_ylabel(figures.literal(data["response"].values[index]))
        if min(lows) > 0 and _spans_decades(data["fitted"].values[:, index]):
            axis.set_yscale("log")
    part = _shown(shown, data.sizes["term"])
    if len(parts) < count:
        part = f" ({len(parts):,} of {count:,} groups shown)"
    axes[-1, 0].set_xlabel(figures.literal(data.attrs["time"]) + part)
    key = {f"{100 * prob:g}% one-step band": piece for piece in axis.collections[:1]}
    key |= {"conditional mean": axis.lines[0], "observed": marks[0]}
    figure.legend(key.values(), key, loc="outside upper center", ncols=3, frameon=False)
    if count and len(parts) <= len(figures.COLOURS):
        labels = [figures.literal(f"{piece:.30}") for piece in parts]
        title = figures.literal(f"{data.attrs['group']:.30}")
        figure.legend(marks, labels, title=title, loc="outside right center", frameon=False)
    return figure


def _curve(axis: Any, one: "xr.Dataset", prob: float, colour: str, among: int) -> float:
    """Draw one of `among` means, broken at its gaps, and return the lowest point of its band."""
    breaks = np.flatnonzero(one["run"].values == 0)[1:]
    time = np.insert(one["time"].values, breaks, one["time"].values[breaks])
    mean, sd = (np.insert(one[name].values, breaks, np.nan) for name in ("fitted", "sd"))
    half, few = special.ndtri((1 + prob) / 2) * sd, among <= len(figures.COLOURS)
    lower = np.maximum(mean - half, 0 if one.attrs["nonnegative"] else -np.inf)
    if few:
        axis.fill_between(time, lower, mean + half, color=colour, alpha=0.2 / among**0.3, lw=0)
    axis.plot(time, mean, color=colour, linewidth=1 if few else 0.5)
    return lower[np.isfinite(lower)].min(initial=np.inf)


def _by_group(data: "xr.Dataset", wanted: Any) -> tuple[dict[str, "xr.Dataset"], int]:
    """Return the terms of the groups to draw by label, and how many groups there are in all."""
    if "group" not in data.coords:
        if wanted is not None:
            raise OptionError("This fit has no groups to choose from. Give fit group= or by=.")
        return {"": data}, 0
    labels = data["group"].values
    known = list(dict.fromkeys(labels.tolist()))
    chosen = known[:: -(-len(known) // _MOST_GROUPS)]
    if wanted is not None:
        chosen = [show(piece) for piece in (wanted if is_list_like(wanted) else [wanted])]
        for label in chosen or [""]:
            check_choice("group", label, known)
    return {label: data.isel(term=labels == label) for label in chosen}, len(known)


def _common_curve(data: "xr.Dataset") -> "xr.Dataset | None":
    """Return one term at each time, if the groups meet at some times and agree wherever they do."""
    _, first, place = np.unique(data["time"].values, return_index=True, return_inverse=True)
    values = np.hstack([data["fitted"].values, data["sd"].values])
    if 2 * len(first) > len(place) or not np.allclose(values[first][place], values, 1e-9, 0):
        return None
    return data.isel(term=first).assign(run=("term", np.arange(len(first))))


def plot_residuals(data: "xr.Dataset") -> Any:
    """Draw the standardised residuals against time and the mean, by lag, and as a normal plot."""
    figure, axes = figures.panels(2 * data.sizes["response"], 2, (4.0, 2.7))
    shown, blue, grey = _thinned(data), figures.COLOURS[0], figures.COLOURS[6]
    dots = {"color": blue, "marker": ".", "ls": "", "ms": 4 if data.sizes["term"] < 300 else 2}
    for index, (by_time, by_mean, by_lag, normal) in enumerate(axes.reshape(-1, 4)):
        one, every = shown.isel(response=index), data["residual"].values[:, index]
        label = f"residual of {figures.literal(one['response'].item())}"
        for axis, name in ((by_time, "time"), (by_mean, "fitted")):
            axis.axhline(0, color=grey, linewidth=0.8)
            axis.plot(one[name].values, one["residual"].values, **dots)
        time = figures.literal(data.attrs["time"]) + _shown(shown.sizes["term"], len(every))
        by_time.set(xlabel=time, ylabel=label)
        by_mean.set_xlabel("conditional mean")
        if one["time"].dtype.kind == "M":
            by_time.tick_params(axis="x", labelrotation=30)
        if _spans_decades(one["fitted"].values):
            by_mean.set_xscale("log")
        ordered = np.sort(every[np.isfinite(every)])
        if len(ordered) < 3:
            continue
        lags = np.arange(1, min(20, max(len(ordered) // 4, 1)) + 1)
        for power, name in enumerate(("residuals", "squares")):
            heights = _autocorrelations(every ** (power + 1), data["run"].values, lags)
            places, colour = lags + 0.4 * power - 0.2, figures.COLOURS[power]
            by_lag.bar(places, heights, 0.4, fc=colour, label=name)
        limit = 1.96 / np.sqrt(len(ordered))
        by_lag.axhspan(-limit, limit, color=grey, alpha=0.15, linewidth=0, zorder=0)
        by_lag.set(xlabel="lag", ylabel="autocorrelation")
        by_lag.locator_params(axis="x", integer=True)
        by_lag.legend(frameon=False, fontsize="small", ncols=2, loc=(0.15, 1.0))
        kept = np.unique(np.rint(np.linspace(0, len(ordered) - 1, _MOST_POINTS)).astype(int))
        normal.axline((0, 0), slope=1, color=grey, linewidth=0.8)
        normal.plot(special.ndtri((kept + 0.5) / len(ordered)), ordered[kept], **dots)
        normal.set(xlabel="normal quantile", ylabel="sorted residual")
    return figure


def _autocorrelations(values: Array, run: Array, lags: Array) -> Array:
    centred = np.nan_to_num(values - np.nanmean(values))
    products = [(centred[lag:] * (run[lag:] >= lag)) @ centred[:-lag] for lag in lags]
    return np.array(products) / (centred @ centred or 1.0)


def _spans_decades(values: Array) -> bool:
    return bool(0 < 1000 * np.nanmin(values) < np.nanmax(values))


def _shown(count: int, whole: int) -> str:
    return f" ({count:,} of {whole:,} terms shown)" if count < whole else ""

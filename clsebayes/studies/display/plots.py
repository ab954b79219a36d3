"""The plots of a study: a measure across the scenarios, and the intervals, pivots and ranks."""

import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from clsebayes.comparison.display.axes import add_legend
from clsebayes.errors import OptionError
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting.figures import COLOURS, grid, literal, panels
from clsebayes.studies.display.tables import title
from clsebayes.studies.measures import rank_counts, share
from clsebayes.studies.planning.scenarios import labels
from clsebayes.studies.records import RANK_DRAWS

MOST_PANELS = 24

_MOST_LINES = 1000
_MARKERS = "osD^vP*X<>h"
_WIDTHS = ("width", "median_width", "interval_score")
_POSITIVE = (*_WIDTHS, "rmse", "mse", "empirical_se", "model_se", "seconds")
_COVERAGES = ("coverage", "bias_eliminated_coverage", "coverage_of_all")
_SHARES = (*_COVERAGES, "miss_below", "miss_above", "failure_rate", "rejection")
_BAND = {"color": "0.9", "zorder": -1, "linewidth": 0}


def _style(data: xr.Dataset, at: int) -> dict[str, Any]:
    """Return the colour and the marker of a method, by its place in the whole study."""
    place = data["place"].to_numpy()[at]
    marker = _MARKERS[place % len(_MARKERS)]
    return {"color": COLOURS[place % len(COLOURS)], "marker": marker, "markersize": 4}


def _names(data: xr.Dataset, coordinate: str) -> list[str]:
    return data[coordinate].to_numpy().tolist()


def _figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """Return a figure and the list of its axes: a table, or wrapped if that is narrow or wide."""
    if (count := rows * columns) > 4 * MOST_PANELS:
        raise OptionError(f"{count:,} panels are too many. Plot some scenarios or parameters.")
    if min(rows, columns) == 1 or columns > 6:
        return grid(count, size=size, **options)
    figure, table = panels(rows, columns, size, **options)
    return figure, list(table.flat)


def _set_title(axis: Any, parameter: str, scenario: str, method: str = "") -> None:
    lines = (f"{method}, parameter {parameter}" if method else f"parameter {parameter}", scenario)
    axis.set_title(literal("\n".join(textwrap.fill(x, 36) for x in lines if x)), fontsize=10)


def _add_legend(figure: Any, data: xr.Dataset) -> None:
    methods = enumerate(_names(data, "method"))
    looks = {literal(name): _style(data, at) | {"linestyle": ""} for at, name in methods}
    add_legend(figure, looks, "lower")


def _series_in_n(settings: Sequence[Mapping[str, Any]]) -> dict[str, list[int]]:
    """Return by label the sets of scenarios that differ only in n, if every one is in a set."""
    groups: dict[str, list[int]] = {}
    steps = [scenario.get("n", 0) for scenario in settings]
    for at, label in enumerate(labels(settings, skip="n")):
        groups.setdefault(label, []).append(at)
    if all(steps) and all(1 < len(x) == len({steps[at] for at in x}) for x in groups.values()):
        return {label: sorted(places, key=steps.__getitem__) for label, places in groups.items()}
    return {}


def _check_finite(measures: xr.Dataset, name: str) -> None:
    if not np.isfinite(measures[name]).any():
        remedy = " Give the study a null=." * (name == "rejection")
        raise OptionError(
            f"There is nothing to plot: no method has a finite {title(name)}.{remedy}"
        )


def _target(measures: xr.Dataset, name: str) -> float | None:
    """Return the value that a right method would have."""
    prob = measures.attrs["prob"]
    targets = dict.fromkeys(("bias", "relative_bias", "relative_error", "precision_gain"), 0.0)
    targets |= dict.fromkeys(("miss_below", "miss_above"), (1 - prob) / 2)
    return (targets | dict.fromkeys(_COVERAGES, prob) | {"rejection": 1 - prob}).get(name)


def plot_nested(measures: xr.Dataset, settings: Sequence[Mapping[str, Any]], name: str) -> Any:
    """Draw a measure in steps across the scenarios, above a row for each setting that varies.

    This is the nested-loop plot of Ruecker and Schwarzer (2014).
    """
    _check_finite(measures, name)
    parameters, table = _names(measures, "parameter"), pd.DataFrame(list(settings)).fillna("-")
    # A setting that an earlier one determines, as a label does its law, would say nothing new.
    loops: list[str] = []
    for key in table:
        if len(table[[*loops, key]].drop_duplicates()) > max(
            len(table[loops].drop_duplicates()) * bool(loops), 1
        ):
            loops.append(key)
    heights = [2.2] * len(parameters) + [0.3 * len(loops) + 0.1]
    figure, axes = panels(
        len(heights),
        1,
        (7.5, (sum(heights) + 0.6) / len(heights)),
        sharex=True,
        height_ratios=heights,
    )
    edges, (*panes, key_axis) = np.arange(len(table) + 1), axes.flat
    for axis, parameter in zip(panes, parameters, strict=True):
        values = measures[name].sel(parameter=parameter).where(np.isfinite).to_numpy().T
        for at, row in enumerate(values):
            look, shift = _style(measures, at), (at + 1) / (len(values) + 1)
            axis.stairs(row, edges, baseline=None, color=look["color"], linewidth=1.3)
            axis.plot(edges[:-1] + shift, row, linestyle="", **look)
        if (target := _target(measures, name)) is not None:
            axis.axhline(target, color="0.3", linewidth=0.8, zorder=0)
        axis.set_ylabel(literal(f"{title(name)} of {parameter}"))
    for row, key in enumerate(loops):
        starts = np.flatnonzero(table[key] != table[key].shift())
        for turn, (first, last) in enumerate(pairwise([*starts, len(table)])):
            key_axis.barh(row, last - first, 0.9, first, color=("0.85", "0.95")[turn % 2])
            text = literal(f"{x:g}" if isinstance(x := table[key][first], float) else str(x))
            key_axis.text((first + last) / 2, row, text, ha="center", va="center", fontsize=8)
    names = ["scenario" if key == "name" else key.removeprefix("true_") for key in loops]
    key_axis.set_yticks(range(len(loops)), map(literal, names))
    key_axis.set(
        xticks=[], xlim=(0, len(table)), ylim=(max(len(loops), 1) - 0.5, -0.5), frame_on=False
    )
    _add_legend(figure, measures)
    return figure


def plot_measure(measures: xr.Dataset, settings: Sequence[Mapping[str, Any]], name: str) -> Any:
    """Draw a measure with 95% Monte Carlo bars: against n where n varies, else by scenario."""
    _check_finite(measures, name)
    parameters, methods = _names(measures, "parameter"), _names(measures, "method")
    groups = _series_in_n(settings)
    by_n = 0 < len(groups) * len(parameters) <= MOST_PANELS
    if not by_n:
        groups = {"": list(range(len(settings)))}
    rows = len(methods) if len(settings) == 1 else len(settings) * (1 + 0.4 * len(methods))
    size = (3.8, 2.9) if by_n else (4.6, min(1.3 + 0.22 * rows, 40))
    sharey = name in _COVERAGES or not by_n
    figure, axes = _figure(len(groups), len(parameters), size, sharey=sharey)
    cells = list(product(groups, parameters))
    parts = [measures.isel(scenario=groups[label]).sel(parameter=x) for label, x in cells]
    logarithmic = name in _POSITIVE and _wants_log([part[name].to_numpy() for part in parts])
    target = _target(measures, name)
    for axis, (label, parameter), part in zip(axes, cells, parts, strict=True):
        (_against_n if by_n else _by_scenario)(axis, part, name, logarithmic)
        if target is not None:
            (axis.axhline if by_n else axis.axvline)(target, color="0.3", linewidth=0.8, zorder=0)
        scale = axis.yaxis if by_n else axis.xaxis
        scale.set_label_text(title(name) + (" (log scale)" if logarithmic else ""))
        if logarithmic and np.isfinite(part[name]).any():
            (axis.set_yscale if by_n else axis.set_xscale)("log")
            _plain_ticks(scale)
        _set_title(axis, parameter, label)
    if len(settings) > 1:
        _add_legend(figure, measures)
    return figure


def _wants_log(by_panel: Sequence[Array]) -> bool:
    """One panel whose values span a factor of 5 puts every panel on the log scale."""
    shown = [finite for values in by_panel if len(finite := values[np.isfinite(values)])]
    return all(x.min() > 0 for x in shown) and any(x.max() > 5 * x.min() for x in shown)


def _plain_ticks(scale: Any) -> None:
    """Mark a log axis with a few round numbers, however little it spans."""
    from matplotlib import ticker

    low, high = scale.get_view_interval()
    if high < 8 * low:
        scale.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    else:
        scale.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    scale.set_major_formatter("{x:g}")
    scale.set_minor_locator(ticker.NullLocator())


def _points(part: xr.Dataset, name: str, logarithmic: bool) -> Iterator[tuple[float, Any, Any]]:
    """Yield each method's shift, within -1/2 and 1/2, and its values and bars by scenario."""
    values, errors = (part[x].where(np.isfinite).to_numpy().T for x in (name, f"{name}_mcse"))
    for at, (value, half) in enumerate(zip(values, 1.96 * np.nan_to_num(errors), strict=True)):
        bars = [np.minimum(half, 0.9 * value) if logarithmic else half, half]
        if name in _SHARES:
            bars = [np.minimum(half, value), np.minimum(half, 1 - value)]
        yield (at - (len(values) - 1) / 2) / len(values), value, bars


def _band(part: xr.Dataset) -> tuple[Array, Array]:
    """Return by scenario where the coverage of an exact interval would fall 95 times in 100."""
    prob, counts = part.attrs["prob"], part["intervals"].to_numpy().max(axis=1)
    half = 1.96 * np.sqrt(prob * (1 - prob) / np.where(counts > 0, counts, np.nan))
    return prob - half, np.minimum(prob + half, 1)


def _against_n(axis: Any, part: xr.Dataset, name: str, logarithmic: bool) -> None:
    steps = part["n"].to_numpy().astype(int)
    room = (steps.max() / steps.min()) ** 0.06
    for at, (shift, value, bars) in enumerate(_points(part, name, logarithmic)):
        axis.errorbar(steps * room**shift, value, bars, linewidth=1, **_style(part, at))
    if name in _COVERAGES:
        low, high = (np.pad(edge, 1, "edge") for edge in _band(part))
        axis.fill_between([steps[0] / room, *steps, steps[-1] * room], low, high, **_BAND)
    axis.set(xscale="log", xlabel="n")
    axis.set_xticks(steps, [f"{n:,}" for n in steps])
    axis.set_xticks([], minor=True)


def _by_scenario(axis: Any, part: xr.Dataset, name: str, logarithmic: bool) -> None:
    """Draw a row for each scenario, or for each method if there is one scenario."""
    places = np.arange(part.sizes["scenario"])
    single = len(places) == 1
    texts = _names(part, "method" if single else "label")
    for at, (shift, value, bars) in enumerate(_points(part, name, logarithmic)):
        rows = [at] if single else places + 0.7 * shift
        axis.errorbar(value, rows, xerr=bars, linestyle="", linewidth=1, **_style(part, at))
    if name in _COVERAGES:
        low, high = _band(part)
        axis.barh(places - 0.5, high - low, len(texts) if single else 1, low, align="edge", **_BAND)
        axis.use_sticky_edges = False
    axis.set_yticks(range(len(texts)), map(literal, texts))
    axis.set_ylim(len(texts) - 0.5, -0.5)
    axis.locator_params(axis="x", nbins=5)


def _cells(replicates: xr.Dataset, variable: str) -> list[tuple[str, str, xr.Dataset]]:
    """Return the parameter, the scenario's label and the data, wherever there is a `variable`."""
    cells, count = [], replicates.sizes["scenario"]
    for at, parameter in product(range(count), _names(replicates, "parameter")):
        cell = replicates.isel(scenario=at).sel(parameter=parameter)
        if cell[variable].notnull().any() and cell["truth"].notnull().any():
            cells.append((parameter, cell["label"].item() if count > 1 else "", cell))
    if not cells:
        raise OptionError(f"There is nothing to plot: no {variable} goes with a true value.")
    return cells


def _by_method(variable: str, draw: Callable[..., None], replicates: xr.Dataset) -> Any:
    """Draw a panel for each scenario, parameter and method."""
    cells, given = _cells(replicates, variable), replicates[variable].notnull()
    methods = [x for x in _names(replicates, "method") if given.sel({"method": x}).any()]
    figure, axes = _figure(len(cells), len(methods), (3.1, 2.7))
    for axis, ((parameter, label, cell), method) in zip(axes, product(cells, methods), strict=True):
        draw(axis, cell, method)
        _set_title(axis, parameter, label, method)
    return figure


def _reach(cell: xr.Dataset) -> float:
    """Return how far from the truth to draw: the same for all methods, and not set by a few."""
    ends = abs(cell["interval"] - cell["truth"]).max("ci_bound").to_numpy()
    ends = ends[np.isfinite(ends)]
    if not len(ends):
        return 1.0
    return float(min(1.1 * np.quantile(ends, 0.98), 4 * np.quantile(ends, 0.75))) or 1.0


@np.errstate(all="ignore")
def _zip(axis: Any, cell: xr.Dataset, method: str) -> None:
    """Stack the intervals, those furthest from covering on top. Misses are orange."""
    reach, cell = _reach(cell), cell.sel({"method": method})
    truth = cell["truth"].to_numpy()
    lower, upper = cell["interval"].to_numpy().T - truth
    error = cell["estimate"].to_numpy() - truth
    kept = ~np.isnan(lower + error) & ~np.isnan(upper)
    if not kept.any():
        return
    lower, upper, error = lower[kept], upper[kept], error[kept]
    missed = (lower > 0) | (upper < 0)
    # The share of its own arm that the interval needs to reach the truth: |z| for a Wald interval.
    need = np.nan_to_num(np.abs(error) / np.where(error > 0, error - lower, upper - error))
    order = np.lexsort((need, missed))
    picks = np.unique(np.linspace(0, len(order) - 1, _MOST_LINES).astype(int))
    rows, centile = order[picks], 100 * (picks + 0.5) / len(order)
    # An interval that lies wholly past the edge keeps a stub there, so that no miss is hidden.
    limits = lower[rows].clip(-reach, 0.96 * reach), upper[rows].clip(-0.96 * reach, reach)
    colours = np.where(missed[rows], COLOURS[1], COLOURS[5])
    axis.hlines(centile, *limits, colors=colours, linewidth=max(0.4, min(100 / len(rows), 2)))
    rate, spread = share(~missed)
    axis.axhspan(100 * (rate - 1.96 * spread), 100 * (rate + 1.96 * spread), color="0.85", zorder=0)
    axis.axhline(100 * cell.attrs["prob"], color="black", linewidth=0.8, linestyle="--")
    axis.axvline(0, color="black", linewidth=0.6)
    axis.set_xlim(-reach, reach)
    axis.locator_params(axis="x", nbins=4)
    axis.set(xlabel="interval minus truth", ylabel="centile of distance", ylim=(0, 100))


def _ranks(axis: Any, cell: xr.Dataset, method: str) -> None:
    """Draw a histogram of the ranks, which is flat if the truth is drawn from the prior."""
    ranks = cell["rank"].sel({"method": method}).to_numpy()
    counts = rank_counts(ranks := ranks[np.isfinite(ranks)])
    below = special.bdtr(np.arange(len(ranks) + 1), len(ranks), 1 / len(counts))
    axis.axhspan(*np.searchsorted(below, [0.025, 0.975]), color="0.88", zorder=0)
    axis.axhline(counts.mean(), color="0.3", linewidth=0.8, linestyle="--")
    width = (RANK_DRAWS + 1) / len(counts)
    look = {"color": COLOURS[0], "edgecolor": "white", "alpha": 0.7}
    axis.bar(width * np.arange(len(counts)), counts, width, align="edge", **look)
    axis.locator_params(axis="y", integer=True)
    axis.set(xlabel="rank of the truth", ylabel="replicates", xlim=(0, RANK_DRAWS + 1))


@np.errstate(all="ignore")
def _pivots(replicates: xr.Dataset) -> Any:
    """Draw (estimate - truth) / se against the quantiles of the standard normal law.

    A pivot whose interval uses Student's t is first carried to the normal scale.
    """
    cells, methods = _cells(replicates, "se"), _names(replicates, "method")
    figure, axes = _figure(len(cells), 1, (3.4, 3.2))
    for axis, (parameter, label, cell) in zip(axes, cells, strict=True):
        pivots = ((cell["estimate"] - cell["truth"]) / cell["se"]).to_numpy()
        degrees = cell["degrees_of_freedom"].to_numpy()
        carried = -np.sign(pivots) * special.ndtri(special.stdtr(degrees, -np.abs(pivots)))
        count = 1
        for at, row in enumerate(np.where(np.isfinite(degrees), carried, pivots)):
            row = np.sort(row[~np.isnan(row)])
            count = max(count, len(row))
            if len(row):
                wanted = special.ndtr(np.linspace(-4, 4, 120)) * len(row)
                picks = np.unique(wanted.astype(int).clip(0, len(row) - 1))
                normal = special.ndtri((picks + 0.5) / len(row))
                # Methods often coincide, and then each must show behind the next.
                look = _style(cell, at) | {"markersize": 2 + 3 * (1 - (at + 1) / len(methods))}
                axis.plot(normal, row[picks].clip(-6, 6), linestyle="", **look)
        order = np.unique(np.ceil(special.ndtr(np.linspace(-4, 4, 200)) * count))
        band = special.ndtri(special.betaincinv(order, count + 1 - order, [[0.025], [0.975]]))
        axis.fill_between(special.ndtri((order - 0.5) / count), *band, color="0.88", zorder=0)
        axis.axline((0, 0), slope=1, color="0.3", linewidth=0.8, zorder=1)
        axis.set(xlabel="normal quantile", ylabel="pivot")
        _set_title(axis, parameter, label)
    _add_legend(figure, replicates)
    return figure


OF_REPLICATES: dict[str, Callable[[xr.Dataset], Any]] = {
    "zip": partial(_by_method, "interval", _zip),
    "qq": _pivots,
    "ranks": partial(_by_method, "rank", _ranks),
}

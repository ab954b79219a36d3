"""The plots of a study."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from clsebayes.errors import OptionError
from clsebayes.figures import COLOURS, grid, literal, panels
from clsebayes.studies import measures as measuring
from clsebayes.studies.scenarios import labels
from clsebayes.studies.tables import title

MOST_PANELS = 24

_MARKERS = "osD^vP*X<>h"
_POSITIVE = (
    "width",
    "median_width",
    "rmse",
    "mse",
    "empirical_se",
    "model_se",
    "interval_score",
    "seconds",
)
_COVERAGES = ("coverage", "bias_eliminated_coverage", "coverage_of_all")
_SHARES = (*_COVERAGES, "miss_below", "miss_above", "failure_rate")
_MOST_LINES = 1000


def _style(at: int) -> dict[str, Any]:
    marker = _MARKERS[at % len(_MARKERS)]
    return {"color": COLOURS[at % len(COLOURS)], "marker": marker, "markersize": 4}


def _names(data: xr.Dataset, name: str) -> list[str]:
    return data[name].to_numpy().tolist()


def _title(*parts: str) -> str:
    import textwrap

    return literal(textwrap.fill("; ".join(filter(None, parts)), 40))


def _legend(figure: Any, methods: Sequence[str], columns: int) -> None:
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], linestyle="", **_style(at)) for at in range(len(methods))]
    # A space keeps Matplotlib from hiding a label that begins with an underscore.
    texts = [literal(each).replace("_", " _", each.startswith("_")) for each in methods]
    room = max(1, int(figure.get_figwidth() * 12 // (max(map(len, methods)) + 7)))
    figure.legend(
        handles, texts, loc="outside lower center", ncols=min(room, columns), frameon=False
    )


def _check_size(count: int) -> None:
    if count > 4 * MOST_PANELS:
        raise OptionError(
            f"The plot would have {count:,} panels. Choose some scenarios, methods or parameters."
        )


def _target(name: str, prob: float) -> float | None:
    if name in _COVERAGES:
        return prob
    if name.startswith("miss_"):
        return (1 - prob) / 2
    return 0.0 if name in ("bias", "relative_error", "precision_gain") else None


def plot_measure(measures: xr.Dataset, settings: Sequence[Mapping[str, Any]], name: str) -> Any:
    """Draw a measure with 95% Monte Carlo bars: against n where n varies, else by scenario."""
    groups: dict[str, list[int]] = {}
    for at, label in enumerate(labels(settings, skip=["n"])):
        groups.setdefault(label, []).append(at)
    by_n = all("n" in each for each in settings) and all(
        1 < len(each) == len({settings[at]["n"] for at in each}) for each in groups.values()
    )
    parameters, methods = _names(measures, "parameter"), _names(measures, "method")
    if not by_n or len(groups) * len(parameters) > MOST_PANELS:
        by_n, groups = False, {"": list(range(len(settings)))}
    _check_size(len(groups) * len(parameters))
    single = len(settings) == 1
    rows = len(methods) if single else len(settings) * (1 + 0.4 * len(methods))
    size = (3.8, 2.9) if by_n else (4.6, min(1.3 + 0.22 * rows, 40))
    shared = {"sharey": name in _COVERAGES if by_n else True}
    if len(groups) > 1 and len(parameters) > 1:
        figure, table = panels(len(groups), len(parameters), size, **shared)
        axes = list(table.flat)
    else:
        figure, axes = grid(len(groups) * len(parameters), size=size, **shared)
    target = _target(name, measures.attrs["prob"])
    for axis, (label, parameter) in zip(axes, product(groups, parameters), strict=True):
        members = sorted(groups[label], key=lambda at: settings[at]["n"] if by_n else at)
        part = measures.isel(scenario=members).sel(parameter=parameter)
        values, errors = (
            np.where(np.isfinite(part[each]), part[each], np.nan) for each in (name, f"{name}_mcse")
        )
        places = (
            np.array([settings[at]["n"] for at in members]) if by_n else np.arange(len(members))
        )
        shown = values[np.isfinite(values)]
        logarithmic = name in _POSITIVE and len(shown) and 0 < 5 * shown.min() < shown.max()
        for at in range(len(methods)):
            shift = (at - (len(methods) - 1) / 2) / len(methods)
            value, half = values[:, at], 1.96 * np.nan_to_num(errors[:, at])
            bars = [np.minimum(half, 0.9 * value) if logarithmic else half, half]
            if name in _SHARES:
                bars = [np.minimum(half, value), np.minimum(half, 1 - value)]
            if by_n:
                dodged = places * (places.max() / places.min()) ** (0.06 * shift)
                axis.errorbar(dodged, value, bars, linewidth=1, **_style(at))
            else:
                axis.errorbar(
                    value,
                    [at] if single else places + 0.7 * shift,
                    xerr=bars,
                    linestyle="",
                    linewidth=1,
                    **_style(at),
                )
        if target is not None:
            (axis.axhline if by_n else axis.axvline)(target, color="0.3", linewidth=0.8, zorder=0)
        if name in _COVERAGES and target is not None:
            _band(
                axis,
                places,
                part["intervals"].to_numpy().max(axis=1),
                target,
                by_n,
                len(methods) if single else 1,
            )
        if logarithmic:
            (axis.set_yscale if by_n else axis.set_xscale)("log")
        if by_n:
            axis.set(xscale="log", xlabel="n", ylabel=title(name))
            axis.set_xticks(places, [f"{each:,}" for each in places])
            axis.set_xticks([], minor=True)
        else:
            texts = methods if single else _names(part, "label")
            axis.set_yticks(range(len(texts)), map(literal, texts))
            axis.set(xlabel=title(name), ylim=(len(texts) - 0.5, -0.5))
        axis.set_title(_title(parameter, label), fontsize=10)
    if not single:
        _legend(figure, methods, len(methods))
    return figure


def _band(axis: Any, places: Any, counts: Any, prob: float, by_n: bool, height: int) -> None:
    """Shade where the coverage of an exact interval would fall 95 times in 100."""
    half = 1.96 * np.sqrt(prob * (1 - prob) / np.where(counts > 0, counts, np.nan))
    low, high = prob - half, np.minimum(prob + half, 1)
    look = {"color": "0.9", "zorder": -1, "linewidth": 0}
    if by_n:
        axis.fill_between(places, low, high, **look)
    else:
        axis.barh(places - 0.5, high - low, height, low, align="edge", **look)
        axis.use_sticky_edges = False


def _cells(replicates: xr.Dataset, variable: str) -> list[tuple[str, xr.Dataset]]:
    """Return the title and data of each scenario and parameter that has the `variable`."""
    found = []
    for at, parameter in product(
        range(replicates.sizes["scenario"]), _names(replicates, "parameter")
    ):
        cell = replicates.isel(scenario=at).sel(parameter=parameter)
        if cell[variable].notnull().any() and cell["truth"].notnull().any():
            label = cell["label"].item() if replicates.sizes["scenario"] > 1 else ""
            found.append(("; ".join(filter(None, [parameter, label])), cell))
    if not found:
        raise OptionError(
            f"There is nothing to plot: no method gave the {variable} of a true value."
        )
    return found


def _by_method(
    replicates: xr.Dataset, variable: str, draw: Callable[[Any, xr.Dataset], None]
) -> Any:
    """Draw a panel for each scenario, parameter and method."""
    cells = _cells(replicates, variable)
    methods = [
        x
        for x in _names(replicates, "method")
        if replicates[variable].sel({"method": x}).notnull().any()
    ]
    _check_size(len(cells) * len(methods))
    if min(len(cells), len(methods)) == 1 or len(methods) > 6:
        figure, axes = grid(len(cells) * len(methods))
    else:
        figure, table = panels(len(cells), len(methods), (3.1, 2.5), sharex="row")
        axes = list(table.flat)
    for axis, ((label, cell), method) in zip(axes, product(cells, methods), strict=True):
        draw(axis, cell.sel({"method": method}))
        axis.set_title(_title(method, label), fontsize=10)
    return figure


@np.errstate(all="ignore")
def _zip(axis: Any, cell: xr.Dataset) -> None:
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
    ends = np.abs(np.concatenate([lower, upper]))
    ends = ends[np.isfinite(ends)]
    reach = (1.1 * np.quantile(ends, 0.98) if len(ends) else 0.0) or 1.0
    limits = (np.clip(each[rows], -reach, reach) for each in (lower, upper))
    colours = np.where(missed[rows], COLOURS[1], COLOURS[5])
    axis.hlines(centile, *limits, colors=colours, linewidth=max(0.4, min(100 / len(rows), 2)))
    rate, spread = measuring.share(~missed)
    axis.axhspan(100 * (rate - 1.96 * spread), 100 * (rate + 1.96 * spread), color="0.85", zorder=0)
    axis.axhline(100 * cell.attrs["prob"], color="black", linewidth=0.8, linestyle="--")
    axis.axvline(0, color="black", linewidth=0.6)
    axis.locator_params(axis="x", nbins=4)
    axis.set(xlabel="interval minus truth", ylabel="centile of distance", ylim=(0, 100))


def plot_zip(replicates: xr.Dataset) -> Any:
    """Stack the intervals, those furthest from covering on top. Misses are orange."""
    return _by_method(replicates, "interval", _zip)


def _ranks(axis: Any, cell: xr.Dataset) -> None:
    ranks = cell["rank"].to_numpy()
    counts = measuring.rank_counts(ranks := ranks[np.isfinite(ranks)])
    below = special.bdtr(np.arange(len(ranks) + 1), len(ranks), 1 / len(counts))
    axis.axhspan(*np.searchsorted(below, [0.025, 0.975]), color="0.88", zorder=0)
    axis.axhline(counts.mean(), color="0.3", linewidth=0.8)
    axis.stairs(counts, np.linspace(0, 100, len(counts) + 1), color=COLOURS[0], linewidth=1.6)
    axis.set(xlabel="rank of the truth", ylabel="replicates", ylim=(0, None))


def plot_ranks(replicates: xr.Dataset) -> Any:
    """Draw histograms of the ranks, which are flat if the truth is drawn from the prior."""
    return _by_method(replicates, "rank", _ranks)


@np.errstate(all="ignore")
def plot_pivots(replicates: xr.Dataset) -> Any:
    """Draw (estimate - truth) / se against the quantiles of the standard normal law.

    A pivot whose interval uses Student's t is first carried to the normal scale.
    """
    cells, methods = _cells(replicates, "se"), _names(replicates, "method")
    _check_size(len(cells))
    figure, axes = grid(len(cells), size=(3.4, 3.2))
    for axis, (label, cell) in zip(axes, cells, strict=True):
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
                look = _style(at) | {"markersize": 2.2}
                axis.plot(normal, row[picks].clip(-6, 6), linestyle="", **look)
        order = np.unique(np.ceil(special.ndtr(np.linspace(-4, 4, 200)) * count))
        band = (
            special.ndtri(special.betaincinv(order, count + 1 - order, x)) for x in (0.025, 0.975)
        )
        axis.fill_between(special.ndtri((order - 0.5) / count), *band, color="0.88", zorder=0)
        axis.axline((0, 0), slope=1, color="0.3", linewidth=0.8, zorder=1)
        axis.set(xlabel="normal quantile", ylabel="pivot")
        axis.set_title(_title(label), fontsize=10)
    _legend(figure, methods, len(methods))
    return figure

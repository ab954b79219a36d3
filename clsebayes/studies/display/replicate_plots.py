"""Plots of the replicates themselves: their intervals, pivots and ranks."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from clsebayes.errors import OptionError
from clsebayes.reporting.figures import COLOURS, grid, panels
from clsebayes.studies import measures as measuring
from clsebayes.studies.display.panels import add_legend, check_size, heading, names_along, style
from clsebayes.studies.records import RANK_DRAWS

_MOST_LINES = 1000


def _cells(replicates: xr.Dataset, variable: str) -> list[tuple[str, str, xr.Dataset]]:
    """Return the parameter, the scenario's label and the data, wherever there is a `variable`."""
    found = []
    for at, parameter in product(
        range(replicates.sizes["scenario"]), names_along(replicates, "parameter")
    ):
        cell = replicates.isel(scenario=at).sel(parameter=parameter)
        if cell[variable].notnull().any() and cell["truth"].notnull().any():
            label = cell["label"].item() if replicates.sizes["scenario"] > 1 else ""
            found.append((parameter, label, cell))
    if not found:
        raise OptionError(
            f"There is nothing to plot: no method gave the {variable} of a true value."
        )
    return found


def _by_method(
    replicates: xr.Dataset, variable: str, draw: Callable[[Any, xr.Dataset, str], None]
) -> Any:
    """Draw a panel for each scenario, parameter and method."""
    cells = _cells(replicates, variable)
    methods = [
        x
        for x in names_along(replicates, "method")
        if replicates[variable].sel({"method": x}).notnull().any()
    ]
    check_size(len(cells) * len(methods))
    if min(len(cells), len(methods)) == 1 or len(methods) > 6:
        figure, axes = grid(len(cells) * len(methods))
    else:
        figure, table = panels(len(cells), len(methods), (3.1, 2.7))
        axes = list(table.flat)
    for axis, ((parameter, label, cell), method) in zip(axes, product(cells, methods), strict=True):
        draw(axis, cell, method)
        axis.set_title(heading(parameter, label, method), fontsize=10)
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
    rate, spread = measuring.share(~missed)
    axis.axhspan(100 * (rate - 1.96 * spread), 100 * (rate + 1.96 * spread), color="0.85", zorder=0)
    axis.axhline(100 * cell.attrs["prob"], color="black", linewidth=0.8, linestyle="--")
    axis.axvline(0, color="black", linewidth=0.6)
    axis.set_xlim(-reach, reach)
    axis.locator_params(axis="x", nbins=4)
    axis.set(xlabel="interval minus truth", ylabel="centile of distance", ylim=(0, 100))


def plot_zip(replicates: xr.Dataset) -> Any:
    """Stack the intervals, those furthest from covering on top. Misses are orange."""
    return _by_method(replicates, "interval", _zip)


def _ranks(axis: Any, cell: xr.Dataset, method: str) -> None:
    ranks = cell["rank"].sel({"method": method}).to_numpy()
    counts = measuring.rank_counts(ranks := ranks[np.isfinite(ranks)])
    below = special.bdtr(np.arange(len(ranks) + 1), len(ranks), 1 / len(counts))
    axis.axhspan(*np.searchsorted(below, [0.025, 0.975]), color="0.88", zorder=0)
    axis.axhline(counts.mean(), color="0.3", linewidth=0.8, linestyle="--")
    width = (RANK_DRAWS + 1) / len(counts)
    look = {"color": COLOURS[0], "edgecolor": "white", "alpha": 0.7}
    axis.bar(width * np.arange(len(counts)), counts, width, align="edge", **look)
    axis.locator_params(axis="y", integer=True)
    axis.set(xlabel="rank of the truth", ylabel="replicates", xlim=(0, RANK_DRAWS + 1))


def plot_ranks(replicates: xr.Dataset) -> Any:
    """Draw histograms of the ranks, which are flat if the truth is drawn from the prior."""
    return _by_method(replicates, "rank", _ranks)


@np.errstate(all="ignore")
def plot_pivots(replicates: xr.Dataset) -> Any:
    """Draw (estimate - truth) / se against the quantiles of the standard normal law.

    A pivot whose interval uses Student's t is first carried to the normal scale.
    """
    cells, methods = _cells(replicates, "se"), names_along(replicates, "method")
    check_size(len(cells))
    figure, axes = grid(len(cells), size=(3.4, 3.2))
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
                look = style(at) | {"markersize": 2 + 3 * (1 - (at + 1) / len(methods))}
                axis.plot(normal, row[picks].clip(-6, 6), linestyle="", **look)
        order = np.unique(np.ceil(special.ndtr(np.linspace(-4, 4, 200)) * count))
        band = (
            special.ndtri(special.betaincinv(order, count + 1 - order, x)) for x in (0.025, 0.975)
        )
        axis.fill_between(special.ndtri((order - 0.5) / count), *band, color="0.88", zorder=0)
        axis.axline((0, 0), slope=1, color="0.3", linewidth=0.8, zorder=1)
        axis.set(xlabel="normal quantile", ylabel="pivot")
        axis.set_title(heading(parameter, label), fontsize=10)
    add_legend(figure, methods)
    return figure

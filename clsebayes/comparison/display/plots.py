"""Intervals, densities and joint regions, drawn from a comparison's arrays alone."""

import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from clsebayes.comparison.display.axes import Style, add_legend, log_view, set_scale, styles, view
from clsebayes.comparison.pairs import as_interval
from clsebayes.errors import OptionError
from clsebayes.inference.draws import draws_of
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting import figures

Trees = Mapping[str, xr.DataTree]
Limits = tuple[float, float]

PAIRED = 5
"""How many parameters the plot of pairs shows, unless they are named."""

_PANEL, _ROW, _DENSITY, _GAP = 2.7, 0.19, 1.35, 0.2
_DOTS = 1500
_DOT = {"markersize": 3, "markeredgewidth": 0, "alpha": 0.4, "zorder": 1}
_REMARK = {"style": "italic", "color": "0.4"}


def marginals(intervals: xr.Dataset, posteriors: Trees, kind: str) -> Any:
    """Return a panel for each parameter: its "density", its "forest", or one above the other."""
    import matplotlib.pyplot as plt

    densities, forest = kind != "forest", kind != "density"
    looks, count = styles(intervals), intervals.sizes["parameter"]
    drawn = _with_density(intervals, posteriors)
    columns = min(count, 2 if count == 4 else 3 if count < 10 else 4)
    rows = -(-count // columns)
    # A gap under each row keeps a parameter's name from reading as the title of the next panel.
    heights = [_DENSITY] * densities + [_ROW * (len(looks) + 0.6)] * forest + [_GAP] * (rows > 1)
    labels = 0.3 + 0.065 * max(len(look.label) for look in looks) * forest
    height = rows * (sum(heights) + 0.65) + 0.3 + 0.5 * densities
    figure = plt.figure(figsize=(max(_PANEL * columns + labels, 6), height), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.02, hspace=0.0, wspace=0.05)  # type: ignore[union-attr,call-arg]
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    for at in range(count):
        one, (row, column) = intervals.isel(parameter=at), divmod(at, columns)
        decades = log_view(one)
        limits, top = decades or view(one), figure.add_subplot(grid[row * len(heights), column])
        bottom = top
        if densities and forest:
            bottom = figure.add_subplot(grid[row * len(heights) + 1, column], sharex=top)
            top.tick_params(bottom=False, labelbottom=False)
            top.xaxis.get_offset_text().set_visible(False)
        if densities:
            _densities(top, one, drawn, posteriors, limits, bool(decades))
            top.set_ylabel("" if column else "density", fontsize=8)
        if forest:
            _forest(bottom, one, looks, limits, labelled=not column)
        bottom.set_xlabel(_name(one["parameter"].item(), 30), fontsize=10, labelpad=2)
        if decades:
            bottom.set(xscale="log", xlim=limits)
            bottom.locator_params(axis="x", numticks=5)
            bottom.tick_params(axis="x", labelsize=8)
            for axis in (top, bottom):
                axis.tick_params(which="minor", bottom=False, labelbottom=False)
        else:
            set_scale(bottom, "x", limits)
    if forest:
        figure.supxlabel(f"Estimates with {100 * intervals.attrs['prob']:g}% intervals", fontsize=9)
    if densities:
        add_legend(figure, {look.label: look.pen for look in drawn})
    return figure


def _name(text: object, width: int) -> str:
    return figures.literal("\n".join(textwrap.wrap(str(text), width, max_lines=2, placeholder="…")))


def _with_density(intervals: xr.Dataset, posteriors: Trees) -> list[Style]:
    """Return the styles of the posteriors, and of the Wald intervals with an error."""
    errors = (intervals["se"] > 0).any("parameter").to_series()
    wald = [x for x in styles(intervals) if not x.method.bayesian and x.method.kind == "wald"]
    return [x for x in styles(intervals) if x.name in posteriors or (x in wald and errors[x.name])]


def _draws(tree: xr.DataTree, name: str) -> Any:
    """Return a parameter's draws, which are NaN if the posterior holds it."""
    sizes, draws = tree["posterior"].sizes, draws_of(tree)
    return draws[name].ravel() if name in draws else np.full(sizes["chain"] * sizes["draw"], np.nan)


def _densities(
    axis: Any, one: xr.Dataset, looks: list[Style], posteriors: Trees, limits: Limits, log: bool
) -> None:
    """Draw the density of the parameter or, on a `log` axis, that of its logarithm."""
    low, high = one["bounds"].values
    for look in looks:
        row = one.sel({"method": look.name})
        if look.method.bayesian:
            draws = _draws(posteriors[look.name], one["parameter"].item())
            values = np.log(draws[draws > 0]) if log else draws
            if curve := _kernel_density(values, *(np.log(limits) if log else limits)):
                axis.plot(np.exp(curve[0]) if log else curve[0], curve[1], lw=1.2, **look.pen)
        elif not row["flag"].item() and row["se"] > 0:
            centre, error = float(row["estimate"]), float(row["se"])
            x = (np.geomspace if log else np.linspace)(*limits, 200)
            x = np.union1d(x, centre + error * np.linspace(-5, 5, 201))
            x = x[(x >= max(low, limits[0])) & (x <= min(high, limits[1]))]
            density = stats.t.pdf(x, float(row["degrees_of_freedom"]), centre, error)
            axis.plot(x, density * x if log else density, lw=1.2, **look.pen)
    if not axis.lines:
        axis.text(0.5, 0.4, "no density", size=8, transform=axis.transAxes, ha="center", **_REMARK)
    axis.set_ylim(bottom=0)
    axis.set_yticks([])
    axis.spines[["top", "right", "left"]].set_visible(False)
    axis.spines["bottom"].set_color("0.7")


def _kernel_density(draws: Array, low: float, high: float) -> tuple[Array, Array] | None:
    """Return ArviZ's density of the draws near the view, so that a far tail cannot blur it."""
    from arviz_stats.base import array_stats

    span = high - low
    near = draws[(draws > low - span) & (draws < high + span)]
    if len(near) < 20 or not np.ptp(near) > 0:
        return None
    # In units of the view, since the bandwidth rules lose digits at 1e8 +- 1e4.
    grid, density, _ = array_stats.kde((near - low) / span, bw="scott", bw_fct=1.2)
    return low + span * grid, density / span * len(near) / len(draws)


def _forest(axis: Any, one: xr.Dataset, looks: list[Style], limits: Limits, labelled: bool) -> None:
    for at, (estimate, _, lower, upper) in enumerate(np.transpose(as_interval(one))):
        look = looks[at]
        ends = np.clip([lower, upper], *limits)
        if one["recommended"].item() == look.name:
            axis.axhspan(at - 0.45, at + 0.45, color="#fff1b8", lw=0, zorder=0)
        axis.plot(ends, [at, at], color=look.colour, lw=1.6, ls=":" if look.marker == "x" else "-")
        axis.plot(estimate, at, look.marker, color=look.colour, markersize=4.5)
        for beyond, edge, head in ((lower < limits[0], 0, "<"), (upper > limits[1], 1, ">")):
            if beyond:
                axis.plot(limits[edge], at, head, color=look.colour, markersize=5, clip_on=False)
        if np.isnan(upper - lower) or np.isnan(estimate):
            words = one["flag"].values[at] or "no interval"
            place = {"transform": axis.get_yaxis_transform(), "va": "center"}
            axis.text(0.01, at - 0.35 * np.isfinite(lower), words, size=7, **place, **_REMARK)
    axis.set_ylim(len(looks) - 0.3, -0.7)
    axis.set_yticks(range(len(looks)), [look.label * labelled for look in looks], fontsize=8)
    axis.tick_params(axis="y", length=0)
    axis.grid(axis="x", color="0.92")
    axis.set_axisbelow(True)
    axis.spines[["top", "right", "left"]].set_visible(False)


def ranks(tree: xr.DataTree, names: list[str]) -> Any:
    """Return ArviZ's rank plot of the chains, with a panel for each of `names`."""
    import arviz_plots

    draws = {figures.literal(x): tree["posterior"][x].reset_coords(drop=True) for x in names}
    columns = min(len(names), 3)
    size = (max(_PANEL * columns, 4.0), 2.3 * -(-len(names) // columns))
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ's, from xarray
        drawn = arviz_plots.plot_rank(
            xr.DataTree.from_dict({"posterior": xr.Dataset(draws)}),
            backend="matplotlib",
            col_wrap=columns,
            figure_kwargs={"figsize": size, "layout": "constrained"},
        )
    return drawn.viz["figure"].item()


def pairs(intervals: xr.Dataset, posteriors: Trees) -> Any:
    """Return each estimator's joint Wald region over the posterior draws, for each pair."""
    drawn, names = _with_density(intervals, posteriors), intervals["parameter"].values.tolist()
    if len(names) < 2:
        raise OptionError("A plot of pairs needs two parameters. Use kind='density'.")
    views = [view(intervals.isel(parameter=at)) for at in range(len(names))]
    views = [(low - 0.1 * (high - low), high + 0.1 * (high - low)) for low, high in views]
    side = len(names) - 1
    size = (5.5, 4.6) if side == 1 else (1.7 + 3.2 / side, 1.6 + 2.4 / side)
    figure, axes = figures.panels(side, side, size)
    for (row, column), axis in np.ndenumerate(axes):
        if column > row:
            axis.remove()
            continue
        both = [names[column], names[row + 1]]
        for look in drawn:
            if look.method.bayesian:
                x, y = (_draws(posteriors[look.name], name) for name in both)
                thin = -(-len(x) * sum(other.method.bayesian for other in drawn) // _DOTS)
                axis.plot(x[::thin], y[::thin], ".", color=look.colour, **_DOT)
            else:
                chosen = {"method": look.name, "parameter": both, "other_parameter": both}
                _ellipse(axis, intervals.sel(chosen), look)
        axis.tick_params(labelleft=not column, labelbottom=row == side - 1)
        for which, at, outer in (("x", column, row == side - 1), ("y", row + 1, not column)):
            set_scale(axis, which, views[at], 5 if side < 3 else 4)
            scale = getattr(axis, f"{which}axis")
            scale.set_label_text(_name(names[at], 26) * outer)
            scale.get_offset_text().set_visible(outer)
    dots = {"ls": "", "marker": "."}
    add_legend(figure, {x.label: x.pen | (dots if x.method.bayesian else {}) for x in drawn})
    percent = 100 * intervals.attrs["prob"]
    figure.supxlabel(f"{percent:g}% joint Wald regions and posterior draws", fontsize=9)
    return figure


def _ellipse(axis: Any, both: xr.Dataset, look: Style) -> None:
    """Draw the set where the Wald statistic of two parameters is 2 F(2, degrees of freedom)."""
    covariance, errors = both["covariance"].to_numpy(), both["se"].to_numpy()
    if any(both["flag"].values) or not (np.isfinite(covariance).all() and (errors > 0).all()):
        return
    prob, degrees = both.attrs["prob"], float(both["degrees_of_freedom"])
    square = 2 * special.fdtri(2, degrees, prob) if np.isfinite(degrees) else -2 * np.log1p(-prob)
    angle = np.linspace(0, 2 * np.pi, 361)
    lag = np.arccos(np.clip(covariance[0, 1] / errors.prod(), -1, 1))
    circle = np.sqrt(square) * np.cos([angle, angle + lag])
    points = both["estimate"].to_numpy()[:, None] + errors[:, None] * circle
    low, high = both["bounds"].to_numpy().T[:, :, None]
    axis.plot(*np.clip(points, low, high), linewidth=1.4, **look.pen)
    axis.plot(*both["estimate"].to_numpy(), "+", color=look.colour, markersize=7)

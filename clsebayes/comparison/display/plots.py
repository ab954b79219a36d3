"""Intervals, densities and joint regions, drawn from a comparison's arrays alone."""

import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from clsebayes.comparison.display.axes import (
    Style,
    add_legend,
    logarithmic_view,
    set_scale,
    styles,
    view,
)
from clsebayes.comparison.pairs import as_interval
from clsebayes.errors import OptionError
from clsebayes.inference.draws import draws_of
from clsebayes.models.evaluation.terms import Array
from clsebayes.reporting import figures

Trees = Mapping[str, xr.DataTree]

PAIRED = 5
"""How many parameters the plot of pairs shows, unless they are named."""

_PANEL, _ROW, _DENSITY, _GAP = 2.7, 0.19, 1.35, 0.2
_DOTS = 1500


def marginals(intervals: xr.Dataset, posteriors: Trees, *, densities: bool, forest: bool) -> Any:
    """Return a panel for each parameter, with densities above and intervals below."""
    import matplotlib.pyplot as plt

    looks, count = styles(intervals), intervals.sizes["parameter"]
    columns = min(count, 2 if count == 4 else 3 if count < 10 else 4)
    rows = -(-count // columns)
    # A gap under each row keeps a parameter's name from reading as the title of the next panel.
    heights = [_DENSITY] * densities + [_ROW * (len(looks) + 0.6)] * forest + [_GAP] * (rows > 1)
    labels = 0.3 + 0.065 * max(len(each.label) for each in looks) * forest
    size = (
        max(_PANEL * columns + labels, 6.0),
        rows * (sum(heights) + 0.65) + 0.3 + 0.5 * densities,
    )
    figure = plt.figure(figsize=size, layout="constrained")
    figure.get_layout_engine().set(h_pad=0.02, hspace=0.0, wspace=0.05)  # type: ignore[union-attr,call-arg]
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    for at in range(count):
        one, (row, column) = intervals.isel(parameter=at), divmod(at, columns)
        decades = logarithmic_view(one)
        limits, top = decades or view(one), figure.add_subplot(grid[row * len(heights), column])
        bottom = top
        if densities and forest:
            bottom = figure.add_subplot(grid[row * len(heights) + 1, column], sharex=top)
            top.tick_params(bottom=False, labelbottom=False)
            top.xaxis.get_offset_text().set_visible(False)
        if densities:
            _densities(top, one, looks, posteriors, limits, bool(decades))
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
        drawn = [each for each in looks if _has_density(each, intervals, posteriors)]
        add_legend(figure, {each.label: {"color": each.colour, "ls": each.line} for each in drawn})
    return figure


def _name(text: object, width: int) -> str:
    return figures.literal("\n".join(textwrap.wrap(str(text), width, max_lines=2, placeholder="…")))


def _has_density(look: Style, intervals: xr.Dataset, posteriors: Trees) -> bool:
    if look.method.bayesian:
        return look.name in posteriors
    errors = intervals["se"].sel({"method": look.name})
    return look.method.kind == "wald" and bool((errors > 0).any())


def _draws(tree: xr.DataTree, name: str) -> Any:
    """Return a parameter's draws, which are NaN if the posterior holds it."""
    sizes, draws = tree["posterior"].sizes, draws_of(tree)
    return draws[name].ravel() if name in draws else np.full(sizes["chain"] * sizes["draw"], np.nan)


def _densities(
    axis: Any,
    one: xr.Dataset,
    looks: list[Style],
    posteriors: Trees,
    limits: tuple[float, float],
    log: bool,
) -> None:
    """Draw the density of the parameter or, on a `log` axis, that of its logarithm."""
    low, high = one["bounds"].values
    for at, look in enumerate(looks):
        row = one.isel(method=at)
        line = {"color": look.colour, "linestyle": look.line, "linewidth": 1.2}
        if not _has_density(look, one, posteriors):
            continue
        if look.method.bayesian:
            draws = _draws(posteriors[look.name], one["parameter"].item())
            values = np.log(draws[draws > 0]) if log else draws
            if curve := _kernel_density(values, *(np.log(limits) if log else limits)):
                axis.plot(np.exp(curve[0]) if log else curve[0], curve[1], **line)
        elif not row["flag"].item() and row["se"] > 0:
            centre, error = float(row["estimate"]), float(row["se"])
            x = np.union1d(
                (np.geomspace if log else np.linspace)(*limits, 200),
                centre + error * np.linspace(-5, 5, 201),
            )
            x = x[(x >= max(low, limits[0])) & (x <= min(high, limits[1]))]
            density = stats.t.pdf(x, float(row["degrees_of_freedom"]), centre, error)
            axis.plot(x, density * x if log else density, **line)
    if not axis.lines:
        place = {"transform": axis.transAxes, "ha": "center"}
        axis.text(0.5, 0.4, "no density", fontsize=8, style="italic", color="0.4", **place)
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


def _forest(
    axis: Any, one: xr.Dataset, looks: list[Style], limits: tuple[float, float], *, labelled: bool
) -> None:
    rows = as_interval(one)
    for at, look in enumerate(looks):
        estimate, _, lower, upper = (each[at] for each in rows)
        ends = np.clip([lower, upper], *limits)
        axis.plot(ends, [at, at], color=look.colour, lw=1.6, ls=":" if look.marker == "x" else "-")
        axis.plot(estimate, at, look.marker, color=look.colour, markersize=4.5)
        for beyond, edge, head in ((lower < limits[0], 0, "<"), (upper > limits[1], 1, ">")):
            if beyond:
                axis.plot(limits[edge], at, head, color=look.colour, markersize=5, clip_on=False)
        if np.isnan(upper - lower) or np.isnan(estimate):
            words = one["flag"].values[at] or "no interval"
            place = {"transform": axis.get_yaxis_transform(), "va": "center"}
            axis.text(
                0.01,
                at - 0.35 * np.isfinite(lower),
                words,
                fontsize=7,
                style="italic",
                color="0.4",
                **place,
            )
    axis.set_ylim(len(looks) - 0.3, -0.7)
    axis.set_yticks(range(len(looks)), [each.label * labelled for each in looks], fontsize=8)
    axis.tick_params(axis="y", length=0)
    axis.grid(axis="x", color="0.92")
    axis.set_axisbelow(True)
    axis.spines[["top", "right", "left"]].set_visible(False)


def ranks(tree: xr.DataTree, names: list[str]) -> Any:
    """Return ArviZ's rank plot of the chains, with a panel for each of `names`."""
    import arviz_plots

    draws = {
        figures.literal(name): tree["posterior"][name].reset_coords(drop=True) for name in names
    }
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
    looks, names = styles(intervals), intervals["parameter"].values.tolist()
    if len(names) < 2:
        raise OptionError("A plot of pairs needs two parameters. Use kind='density'.")
    drawn = [each for each in looks if _has_density(each, intervals, posteriors)]
    views = [view(intervals.isel(parameter=at)) for at in range(len(names))]
    views = [(low - 0.1 * (high - low), high + 0.1 * (high - low)) for low, high in views]
    side = len(names) - 1
    figure, axes = figures.panels(
        side, side, (5.5, 4.6) if side == 1 else (1.7 + 3.2 / side, 1.6 + 2.4 / side)
    )
    for (row, column), axis in np.ndenumerate(axes):
        if column > row:
            axis.remove()
            continue
        both = [names[column], names[row + 1]]
        for look in drawn:
            if look.method.bayesian:
                x, y = (_draws(posteriors[look.name], name) for name in both)
                thin = -(-len(x) * sum(each.method.bayesian for each in drawn) // _DOTS)
                x, y = x[::thin], y[::thin]
                axis.plot(x, y, ".", color=look.colour, ms=3, mew=0, alpha=0.4, zorder=1)
            else:
                chosen = {"method": look.name, "parameter": both, "other_parameter": both}
                _ellipse(axis, intervals.sel(chosen), look)
        set_scale(axis, "x", views[column], 5 if side < 3 else 4)
        set_scale(axis, "y", views[row + 1], 5 if side < 3 else 4)
        axis.tick_params(labelleft=not column, labelbottom=row == side - 1)
        for scale, name, outer in (
            (axis.xaxis, both[0], row == side - 1),
            (axis.yaxis, both[1], not column),
        ):
            scale.set_label_text(_name(name, 26) * outer)
            scale.get_offset_text().set_visible(outer)
    dots = {"ls": "", "marker": "."}
    marks = {
        x.label: {"color": x.colour, "ls": x.line, **(dots if x.method.bayesian else {})}
        for x in drawn
    }
    add_legend(figure, marks)
    figure.supxlabel(
        f"{100 * intervals.attrs['prob']:g}% joint Wald regions and posterior draws", fontsize=9
    )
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
    axis.plot(*np.clip(points, low, high), color=look.colour, linewidth=1.4, linestyle=look.line)
    axis.plot(*both["estimate"].to_numpy(), "+", color=look.colour, markersize=7)

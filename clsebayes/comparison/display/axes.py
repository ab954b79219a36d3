"""How each method is drawn, and the range and ticks of a parameter's axis."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from clsebayes.comparison.methods import OK, UNSOUND, Method, methods_in
from clsebayes.comparison.pairs import as_interval
from clsebayes.reporting.figures import COLOURS, literal

BLUE, RED, GREEN, PINK, AMBER, SKY, GREY, BLACK = COLOURS

# A posterior shares its colour with the interval that it should match.
_COLOURS = {"qle": (BLUE, PINK), "clse": (RED, AMBER), "mle": (GREEN, SKY), "ee": (BLACK, BLACK)}
_POSTERIOR_LINES: dict[str, Any] = {
    "magnitude": (0, (7, 1, 1, 1)),
    "sandwich": (0, (7, 1, 1, 1, 1, 1)),
    "cluster": (0, (7, 2)),
}
# Estimators often coincide, and then each must show through the gaps of the other.
_DASHES = {"clse": (3, (3, 3)), "qle": (0, (3, 3)), "mle": (0, (4, 2)), "ee": (0, (2, 2))}
_EXTERNAL: Any = (("D", (0, (7, 1))), ("^", (0, (7, 1, 1, 1))), ("v", (0, (1, 1))))
_REACH = 2.5
_DECADES = 20.0
_LONGEST_TICK, _SMALLEST_TICK = 11, 1e-4
_PANEL_DIGITS = 36  # how many fit across the narrowest panel


class Style(NamedTuple):
    """How one method looks in every plot."""

    name: str
    method: Method
    label: str
    colour: str
    marker: str
    pen: dict[str, Any]  # the colour and dashes of a curve


def styles(intervals: xr.Dataset) -> list[Style]:
    """Return the style of each method. One that is not sound is grey, and its label says so."""
    looks: list[Style] = []
    line: Any
    rows = zip(methods_in(intervals).items(), intervals["status"].values, strict=True)
    for (name, method), status in rows:
        label = literal(name)
        plain = method.external or method.likelihood == "gaussian"
        colour = BLACK if plain else _COLOURS[method.estimator][method.robust]
        if status != OK:
            label, colour, marker, line = f"{label} ({status.upper()})", GREY, "x", ":"
        elif method.external:
            marker, line = _EXTERNAL[sum(x.method.external for x in looks) % len(_EXTERNAL)]
        elif method.bayesian:
            marker, line = "s", _POSTERIOR_LINES.get(method.option, "-")
        else:
            marker, line = "o", _DASHES[method.base]
        if status == OK and any(look.method == method for look in looks):
            colour = next((x for x in COLOURS if all(look.colour != x for look in looks)), colour)
        looks.append(Style(name, method, label, colour, marker, {"color": colour, "ls": line}))
    return looks


def add_legend(figure: Any, lines: Mapping[str, Mapping[str, Any]], side: str = "upper") -> None:
    """Name the methods outside the panels, in even rows. `lines` has the look of each label."""
    from matplotlib.lines import Line2D

    if lines:
        most = max(int(figure.get_figwidth() / (0.6 + 0.065 * max(map(len, lines)))), 1)
        figure.legend(
            [Line2D([], [], **look) for look in lines.values()],
            # A space keeps Matplotlib from hiding a label that begins with an underscore.
            [" " * label.startswith("_") + label for label in lines],
            loc=f"outside {side} center",
            ncols=math.ceil(len(lines) / math.ceil(len(lines) / most)),
            frameon=False,
            fontsize=8,
            handlelength=2.6,
        )


def view(one: xr.Dataset) -> tuple[float, float]:
    """Return the range in which to draw one parameter.

    It holds every sound estimate, but an interval far wider than the typical one runs off the edge,
    so that the others stay legible.
    """
    estimate, _, lower, upper = as_interval(one)
    status = one["status"].values
    usable = np.isfinite(estimate) & ~np.isnan(upper - lower)
    usable = usable if usable.any() else np.isfinite(estimate)
    if (usable & (status != UNSOUND)).any():
        usable &= status != UNSOUND
    if not usable.any():
        return -1.0, 1.0
    estimate, ends = estimate[usable], np.concatenate([lower[usable], upper[usable]])
    widths = (upper - lower)[usable]
    widths = widths[np.isfinite(widths) & (widths > 0)]
    typical = np.median(widths) if len(widths) else np.abs(estimate).max() or 1.0
    points = np.concatenate([estimate, ends[np.isfinite(ends)]])
    low = max(points.min(), estimate.min() - _REACH * typical)
    high = min(points.max(), estimate.max() + _REACH * typical)
    margin = max(0.25 * typical, 0.06 * (high - low), 1e-12 * abs(high))
    return float(low - margin), float(high + margin)


def log_view(one: xr.Dataset) -> tuple[float, float] | None:
    """Return the range of a logarithmic axis, if a positive parameter's intervals span decades."""
    estimate, _, lower, upper = as_interval(one)
    if not (one["bounds"].values[0] >= 0 or (lower[np.isfinite(lower)] > 0).all()):
        return None
    if (estimate <= 0).any() or not np.isfinite(estimate).any():
        return None
    points = np.concatenate([estimate, lower, upper])
    points = points[(points > 0) & np.isfinite(points)]
    # A Wald limit just above 0 is an accident of symmetry, so only the reach upwards counts.
    if points.max() < _DECADES * np.nanmin(estimate):
        return None
    low, high = max(points.min(), np.nanmin(estimate) / 100), points.max()
    margin = (high / low) ** 0.06
    return float(low / margin), float(high * margin)


def set_scale(axis: Any, which: str, limits: tuple[float, float], bins: int = 5) -> None:
    """Set the limits of the "x" or "y" axis, with ticks written in full wherever they fit."""
    from matplotlib import ticker

    getattr(axis, f"set_{which}lim")(*limits)
    scale = getattr(axis, f"{which}axis")
    for count in range(bins, 1, -1):
        ticks = np.asarray(ticker.MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(*limits))
        step = ticks[1] - ticks[0]
        decimals = max(0, int(-np.floor(np.log10(step) + 1e-6)))
        longest = max(len(f"{tick:,.{decimals}f}") for tick in ticks)
        if fits := which == "y" or longest + 1 <= _PANEL_DIGITS * step / np.ptp(limits):
            break
    if longest <= _LONGEST_TICK and np.abs(limits).max() >= _SMALLEST_TICK:
        first = ticks[ticks >= limits[0]][0]
        locator = ticker.MultipleLocator(step) if fits else ticker.MultipleLocator(2 * step, first)
        scale.set_major_locator(locator)
        scale.set_major_formatter(f"{{x:z,.{decimals}f}}")
    else:
        scale.set_major_locator(ticker.MaxNLocator(bins - 1))
        scale.set_major_formatter(ticker.ScalarFormatter(useMathText=True))
    axis.tick_params(axis=which, labelsize=8)
    scale.get_offset_text().set_fontsize(8)

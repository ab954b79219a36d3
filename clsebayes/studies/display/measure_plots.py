"""The plot of a performance measure across the scenarios."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from clsebayes.errors import OptionError
from clsebayes.reporting.figures import grid, literal, panels
from clsebayes.studies.display.panels import (
    MOST_PANELS,
    add_legend,
    check_size,
    heading,
    names_along,
    style,
)
from clsebayes.studies.display.tables import title
from clsebayes.studies.planning.scenarios import labels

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
_BAND = {"color": "0.9", "zorder": -1, "linewidth": 0}


def _target(name: str, prob: float) -> float | None:
    if name in _COVERAGES:
        return prob
    if name.startswith("miss_"):
        return (1 - prob) / 2
    return 0.0 if name in ("bias", "relative_error", "precision_gain") else None


def _series_in_n(settings: Sequence[Mapping[str, Any]]) -> dict[str, list[int]]:
    """Return by label the sets of scenarios that differ only in n, if every one is in a set."""
    if not all("n" in each for each in settings):
        return {}
    groups: dict[str, list[int]] = {}
    for at, label in enumerate(labels(settings, skip=["n"])):
        groups.setdefault(label, []).append(at)
    if not all(1 < len(x) == len({settings[at]["n"] for at in x}) for x in groups.values()):
        return {}
    return {label: sorted(x, key=lambda at: settings[at]["n"]) for label, x in groups.items()}


def plot_measure(measures: xr.Dataset, settings: Sequence[Mapping[str, Any]], name: str) -> Any:
    """Draw a measure with 95% Monte Carlo bars: against n where n varies, else by scenario."""
    if not np.isfinite(measures[name]).any():
        raise OptionError(f"There is nothing to plot: no method has a finite {title(name)}.")
    parameters, methods = names_along(measures, "parameter"), names_along(measures, "method")
    groups = _series_in_n(settings)
    by_n = 0 < len(groups) * len(parameters) <= MOST_PANELS
    if not by_n:
        groups = {"": list(range(len(settings)))}
    check_size(len(groups) * len(parameters))
    rows = len(methods) if len(settings) == 1 else len(settings) * (1 + 0.4 * len(methods))
    size = (3.8, 2.9) if by_n else (4.6, min(1.3 + 0.22 * rows, 40))
    sharey = name in _COVERAGES or not by_n
    if len(groups) > 1 and len(parameters) > 1:
        figure, table = panels(len(groups), len(parameters), size, sharey=sharey)
        axes = list(table.flat)
    else:
        figure, axes = grid(len(groups) * len(parameters), size=size, sharey=sharey)
    cells = list(product(groups, parameters))
    parts = [measures.isel(scenario=groups[label]).sel(parameter=each) for label, each in cells]
    logarithmic = name in _POSITIVE and _wants_log([part[name].to_numpy() for part in parts])
    target = _target(name, measures.attrs["prob"])
    for axis, (label, parameter), part in zip(axes, cells, parts, strict=True):
        (_against_n if by_n else _by_scenario)(axis, part, name, logarithmic)
        if target is not None:
            (axis.axhline if by_n else axis.axvline)(target, color="0.3", linewidth=0.8, zorder=0)
        scale = axis.yaxis if by_n else axis.xaxis
        scale.set_label_text(title(name) + (" (log scale)" if logarithmic else ""))
        if logarithmic and np.isfinite(part[name]).any():
            (axis.set_yscale if by_n else axis.set_xscale)("log")
            _plain_ticks(scale)
        axis.set_title(heading(parameter, label), fontsize=10)
    if len(settings) > 1:
        add_legend(figure, methods)
    return figure


def _wants_log(by_panel: Sequence[Any]) -> bool:
    """One panel whose values span a factor of 5 puts every panel on the log scale."""
    shown = [finite for each in by_panel if len(finite := each[np.isfinite(each)])]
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
    values, errors = (
        np.where(np.isfinite(part[each]), part[each], np.nan).T for each in (name, f"{name}_mcse")
    )
    for at, (value, half) in enumerate(zip(values, 1.96 * np.nan_to_num(errors), strict=True)):
        bars = [np.minimum(half, 0.9 * value) if logarithmic else half, half]
        if name in _SHARES:
            bars = [np.minimum(half, value), np.minimum(half, 1 - value)]
        yield (at - (len(values) - 1) / 2) / len(values), value, bars


def _band(part: xr.Dataset) -> tuple[Any, Any]:
    """Return by scenario where the coverage of an exact interval would fall 95 times in 100."""
    prob, counts = part.attrs["prob"], part["intervals"].to_numpy().max(axis=1)
    half = 1.96 * np.sqrt(prob * (1 - prob) / np.where(counts > 0, counts, np.nan))
    return prob - half, np.minimum(prob + half, 1)


def _against_n(axis: Any, part: xr.Dataset, name: str, logarithmic: bool) -> None:
    steps = part["n"].to_numpy().astype(int)
    room = (steps.max() / steps.min()) ** 0.06
    for at, (shift, value, bars) in enumerate(_points(part, name, logarithmic)):
        axis.errorbar(steps * room**shift, value, bars, linewidth=1, **style(at))
    if name in _COVERAGES:
        low, high = (np.pad(each, 1, "edge") for each in _band(part))
        axis.fill_between([steps[0] / room, *steps, steps[-1] * room], low, high, **_BAND)
    axis.set(xscale="log", xlabel="n")
    axis.set_xticks(steps, [f"{each:,}" for each in steps])
    axis.set_xticks([], minor=True)


def _by_scenario(axis: Any, part: xr.Dataset, name: str, logarithmic: bool) -> None:
    """Draw a row for each scenario, or for each method if there is one scenario."""
    places = np.arange(part.sizes["scenario"])
    single = len(places) == 1
    texts = names_along(part, "method" if single else "label")
    for at, (shift, value, bars) in enumerate(_points(part, name, logarithmic)):
        rows = [at] if single else places + 0.7 * shift
        axis.errorbar(value, rows, xerr=bars, linestyle="", linewidth=1, **style(at))
    if name in _COVERAGES:
        low, high = _band(part)
        axis.barh(places - 0.5, high - low, len(texts) if single else 1, low, align="edge", **_BAND)
        axis.use_sticky_edges = False
    axis.set_yticks(range(len(texts)), map(literal, texts))
    axis.set_ylim(len(texts) - 0.5, -0.5)
    axis.locator_params(axis="x", nbins=5)

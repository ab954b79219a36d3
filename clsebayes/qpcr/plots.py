"""A target's curves, its windows, and its efficiency against fluorescence."""

from typing import Any

import numpy as np

from clsebayes.qpcr.pooling import Floats, Rows
from clsebayes.qpcr.quantities.assay import Assay
from clsebayes.qpcr.reading.plate import Plate
from clsebayes.reporting.figures import COLOURS, literal, panels

_BLUE, _RED, _GREEN, *_, _GREY, _BLACK = COLOURS


def plot_target(name: str, plate: Plate, rows: Rows, assay: Assay | None, prob: float) -> Any:
    """Return the figure for the plate's `rows`. A target with no fit shows its curves alone."""
    figure, (axes,) = panels(1, 3 if assay else 1, size=(3.5, 3.2))
    fitted = assay.fitted.rows if assay else rows[:0]
    title = literal(name if len(name) <= 40 else f"{name[:39]}…")
    figure.suptitle(f"{title}: {len(fitted)} of {len(rows)} wells quantified", fontsize=11)
    lost = np.setdiff1d(rows, fitted)
    _lines(axes[0], plate.cycles, plate.readings[fitted], color=_BLUE, label="quantified")
    _lines(axes[0], plate.cycles, plate.readings[lost], color=_RED, label="not quantified")
    axes[0].set(xlabel="cycle", ylabel="fluorescence")
    if assay:
        alignment, ranges = assay.fitted.alignment, assay.fitted.ranges
        baseline = np.where(ranges.baseline, alignment.baseline, np.nan)
        _lines(axes[0], plate.cycles, baseline, color=_BLACK, label="baseline")
        signal = assay.fitted.screen.readings - alignment.baseline
        _windows(axes[1], assay, signal)
        _efficiency(axes[2], assay, signal, prob)
    for axis in axes:
        axis.legend(
            frameon=False,
            fontsize=8,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3,
            columnspacing=1,
            handlelength=1.2,
        )
    return figure


def _lines(axis: Any, x: Floats, y: Floats, **style: Any) -> None:
    """Draw a line for each row, as one artist."""
    if len(y):
        gap = ((0, 0), (0, 1))
        x, y = (np.pad(each, gap, constant_values=np.nan) for each in np.broadcast_arrays(x, y))
        axis.plot(x.ravel(), y.ravel(), linewidth=0.6, **style)


def _windows(axis: Any, assay: Assay, signal: Floats) -> None:
    alignment, window = assay.fitted.alignment, assay.fitted.ranges.window
    cycles = np.broadcast_to(alignment.cycles, signal.shape)
    _lines(axis, cycles, np.where(signal > 0, signal, np.nan), color="0.8")
    axis.plot(cycles[window], signal[window], ".", color=_BLUE, markersize=4, label="window")
    before = alignment.cycles <= np.where(window, cycles, 0).max(axis=1, keepdims=True)
    _lines(axis, cycles, np.where(before, alignment.product, np.nan), color=_BLACK, label="mean")
    axis.axhline(assay.threshold, color=_GREEN, linestyle=":", label="threshold")
    limits = alignment.product[window].min() / 30, 2 * np.nanmax(signal)
    axis.set(xlabel="cycle", ylabel="fluorescence above baseline", yscale="log", ylim=limits)


def _efficiency(axis: Any, assay: Assay, signal: Floats, prob: float) -> None:
    fitted = assay.fitted
    steps, unit = fitted.ranges.steps[:, 1:], fitted.alignment.curves.unit[0]
    typical = np.exp(np.log(fitted.alignment.scale).mean())
    level = (signal / fitted.alignment.scale)[:, :-1]
    with np.errstate(all="ignore"):
        growth = signal[:, 1:] / signal[:, :-1]
    later = (steps.cumsum(axis=1) > 0) & ~steps
    axis.plot(typical * level[later], growth[later], ".", color=_GREY, markersize=2, label="later")
    axis.plot(typical * level[steps], growth[steps], ".", color=_BLUE, markersize=4, label="window")
    grid = np.linspace(1e-5, 1.3 * level[steps].max(), 200)
    law = fitted.law.step(fitted.replication.params[:1])(grid * unit)[0] / (grid * unit)
    axis.plot(typical * grid, law, color=_BLACK, linewidth=1, label=fitted.law.name)
    middle, lower, upper = assay.efficiency_columns(prob).values()
    arms = [[middle - lower], [upper - middle]]
    axis.errorbar(0, middle, arms, color=_RED, capsize=4, zorder=3, label="efficiency")
    reach = min(2.5 * grid[-1], np.nanmax(level))
    axis.set(
        xlabel="fluorescence above baseline, rescaled",
        ylabel="growth in the next cycle",
        xlim=(-0.04 * typical * reach, typical * reach),
        ylim=(0.95, 2.3),
    )

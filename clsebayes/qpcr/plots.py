"""A target's curves, its windows, its efficiency against fluorescence, and its standard curve."""

import numpy as np

from clsebayes.qpcr.pooling import Floats
from clsebayes.qpcr.quantities.assay import Assay
from clsebayes.qpcr.quantities.standards import StandardCurve
from clsebayes.qpcr.reading.plate import Plate
from clsebayes.reporting.figures import COLOURS
from clsebayes.reporting.sketches import PALE, Layer, Panel, Scale

_BLUE, _RED, _GREEN, *_, _GREY, _BLACK = COLOURS
_CYCLE = Scale("cycle")


def panels_of(name: str, plate: Plate, assay: Assay | None, prob: float) -> tuple[list[Panel], str]:
    """Return a target's panels and their title. With no fit, the curves are all."""
    rows = np.flatnonzero(plate.wells["target"] == name)
    fitted = assay.fitted.rows if assay else rows[:0]
    name = name if len(name) <= 40 else f"{name[:39]}…"
    curves = [
        Layer(plate.cycles, plate.readings[fitted], _BLUE, "quantified"),
        Layer(plate.cycles, plate.readings[np.setdiff1d(rows, fitted)], _RED, "not quantified"),
    ]
    others = []
    if assay:
        alignment, ranges = assay.fitted.alignment, assay.fitted.ranges
        baseline = np.where(ranges.baseline, alignment.baseline, np.nan)
        curves.append(Layer(plate.cycles, baseline, _BLACK, "baseline"))
        signal = assay.fitted.screen.readings - alignment.baseline
        others = [_windows(assay, signal), _efficiency(assay, signal, prob)]
        if assay.standard_curve:
            others.append(_standard_curve(assay, assay.standard_curve))
    title = f"{name}: {len(fitted)} of {len(rows)} wells quantified"
    return [Panel(curves, _CYCLE, Scale("fluorescence")), *others], title


def _windows(assay: Assay, signal: Floats) -> Panel:
    alignment, window = assay.fitted.alignment, assay.fitted.ranges.window
    cycles = np.broadcast_to(alignment.cycles, signal.shape)
    before = alignment.cycles <= np.where(window, cycles, 0).max(axis=1, keepdims=True)
    layers = [
        Layer(cycles, np.where(signal > 0, signal, np.nan), PALE),
        Layer(cycles[window], signal[window], _BLUE, "window", "dot"),
        Layer(cycles, np.where(before, alignment.product, np.nan), _BLACK, "mean"),
        Layer(alignment.cycles[[0, -1]], assay.threshold, _GREEN, "threshold"),
    ]
    limits = alignment.product[window].min() / 30, 2 * np.nanmax(signal)
    return Panel(layers, _CYCLE, Scale("fluorescence above baseline", limits, log=True))


def _efficiency(assay: Assay, signal: Floats, prob: float) -> Panel:
    fitted = assay.fitted
    steps, unit = fitted.ranges.steps[:, 1:], fitted.alignment.curves.unit[0]
    typical = np.exp(np.log(fitted.alignment.scale).mean())
    level = (signal / fitted.alignment.scale)[:, :-1]
    with np.errstate(all="ignore"):
        growth = signal[:, 1:] / signal[:, :-1]
    later = (steps.cumsum(axis=1) > 0) & ~steps
    grid = np.linspace(1e-5, 1.3 * level[steps].max(), 60)
    law = fitted.law.step(fitted.replication.params[:1])(grid * unit)[0] / (grid * unit)
    _, lower, upper = assay.efficiency_columns(prob).values()
    layers = [
        Layer(typical * level[later], growth[later], _GREY, "later", "speck"),
        Layer(typical * level[steps], growth[steps], _BLUE, "window", "dot"),
        Layer(typical * grid, law, _BLACK, fitted.law.name),
        Layer(0, [lower, upper], _RED, "efficiency", "heavy"),
    ]
    reach = typical * min(2.5 * grid[-1], np.nanmax(level))
    across = Scale("fluorescence above baseline, rescaled", (-0.04 * reach, reach))
    return Panel(layers, across, Scale("growth in the next cycle", (0.95, max(2.3, upper))))


def _standard_curve(assay: Assay, curve: StandardCurve) -> Panel:
    cq, used = assay.quantities.cq, curve.amounts > 0
    amounts = curve.amounts
    if curve.usable:
        amounts = np.where(used, amounts, curve.calibration.copies(assay.quantities))
    # Both lines pass through the standards' weighted centre.
    centre = curve.weights @ [cq[curve.amounts == each].mean() for each in curve.levels]
    ends = np.array([np.nanmin(amounts), np.nanmax(amounts)])
    cycles = (np.log(ends) - curve.weights @ np.log(curve.levels)) / np.log(curve.curves_efficiency)
    layers = [
        Layer(ends, centre - cycles, _GREEN, "by curves"),
        Layer(ends, centre - curve.slope * cycles, _BLACK, "line"),
        Layer(amounts[~used], cq[~used], _RED, "unknown", "dot"),
        Layer(amounts[used], cq[used], _BLUE, "standard", "dot"),
    ]
    return Panel(layers, Scale("amount", log=True), Scale("Cq"))

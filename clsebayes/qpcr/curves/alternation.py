"""Wells are aligned and replication laws are fitted, in turn, until both settle."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from clsebayes.qpcr.curves.alignment import (
    DRIFT,
    LEVEL,
    LOG_SCALE,
    SHIFT,
    Alignment,
    Choices,
    Noise,
    Ranges,
    choose_ranges,
    estimate_noise,
)
from clsebayes.qpcr.curves.laws import ORIGIN, ReplicationLaw, master_curves
from clsebayes.qpcr.curves.replication import Replication, fit_laws
from clsebayes.qpcr.curves.screening import Screen
from clsebayes.qpcr.pooling import SHARED, ByWell, Flags, Floats, Pools, Rows

_PASSES = 60
# Ranges are whole cycles and could flip for ever, so they are fixed after this many passes.
_FREE_PASSES = 3
# A law with a threshold can circle its solution, so the tolerance on the efficiency then eases.
_SETTLED, _CIRCLING, _PATIENCE = 2e-4, 3e-3, 15
# Below this, growth is not amplification.
_LEAST_EFFICIENCY = 1.2


@dataclass(frozen=True, eq=False)
class Wells(ByWell):
    """Wells with all that is estimated for them. `rows` holds their places in the plate."""

    law: ReplicationLaw = field(metadata=SHARED)
    rows: Rows
    pools: Pools
    screen: Screen
    choices: Choices
    alignment: Alignment
    ranges: Ranges
    noise: Noise
    replication: Replication


def fit_wells(
    cycles: Floats,
    target: Rows,
    screen: Screen,
    choices: Choices,
    law: ReplicationLaw,
    status: np.ndarray,
) -> Iterator[Wells]:
    """Yield the wells of targets as they settle. `status` gets the reason for each well lost."""

    def without(wells: Wells, reasons: np.ndarray) -> Wells:
        lost = reasons != ""
        status[wells.rows[lost]] = reasons[lost]
        return wells.take(~lost) if lost.any() else wells

    rows = np.flatnonzero(status == "ok")
    if not rows.size:
        return
    rows = rows[np.argsort(target[rows], kind="stable")]
    wells = _start(law, rows, cycles, Pools(target[rows]), screen.take(rows), choices.take(rows))
    # The passes since each well's target last lost a well, by row of the plate.
    age = np.zeros(len(status), dtype=int)
    for _ in range(_PASSES):
        if (young := age[wells.rows] < _FREE_PASSES).any():
            fresh = choose_ranges(wells.alignment, wells.screen, wells.noise, wells.choices)
            wells = replace(wells, ranges=wells.ranges.updated(young, fresh))
            wells = without(wells, np.where(young, _unusable(wells), ""))
        if not wells.rows.size:
            return
        wells = _aligned(wells, 2)
        outliers = _outliers(wells, age[wells.rows] >= _FREE_PASSES)
        age[wells.rows] = np.where(wells.pools.total(outliers) > 0, 0, age[wells.rows] + 1)
        wells = without(wells, np.where(outliers, "poor_fit", ""))
        if not wells.rows.size:
            return
        before = wells.alignment.curves.efficiency
        wells = _refitted(wells)
        efficiency = wells.alignment.curves.efficiency
        tolerance = np.where(age[wells.rows] < _PATIENCE, _SETTLED, _CIRCLING)
        # Targets leave at every third pass, so that what follows works on few, large batches.
        due = (age[wells.rows] > _FREE_PASSES) & (age[wells.rows] % 3 == 0)
        still = (np.abs(efficiency - before) < tolerance) & due
        failed = [still & (efficiency < _LEAST_EFFICIENCY), still & ~wells.replication.converged]
        reasons = np.select(failed, ["no_amplification", "no_fit"], "")
        wells, still = without(wells, reasons), still[reasons == ""]
        if still.any():
            yield _aligned(wells.take(still), 1)
            wells = wells.take(~still)
    status[wells.rows] = "no_fit"


def _start(
    law: ReplicationLaw, rows: Rows, cycles: Floats, pools: Pools, screen: Screen, choices: Choices
) -> Wells:
    signal, count = screen.signal, len(rows)
    # The rough growth is about 0.8 p(0). The steepest gain is between p(0) / 2 (logistic) and p(0)
    # (M1) times the signal at which p has halved.
    initial = (pools.median(screen.growth, screen.growth > 0) / 0.8).clip(0.2, 0.9)
    scale = 1.5 * screen.steepest / initial
    typical = pools.median(scale, screen.slowed)
    tallest = np.maximum.reduceat(signal.max(axis=1), pools.first)[pools.member]
    scale = np.where(screen.slowed, scale, np.where(np.isinf(typical), 3 * tallest, typical))
    level = np.minimum(ORIGIN * scale, signal.max(axis=1))
    last = len(cycles) - 1
    below = (signal < level[:, None]) & (np.arange(last + 1) <= signal.argmax(axis=1)[:, None])
    first = (last + 1 - below[:, ::-1].argmax(axis=1)).clip(max=last) * below.any(axis=1)
    reached = np.maximum(signal[np.arange(count), first], level)
    values = np.empty((count, 4))
    values[:, DRIFT] = screen.baseline[:, 1] - screen.baseline[:, 0]
    values[:, LEVEL] = screen.baseline[:, 0] - values[:, DRIFT] * cycles[0]
    values[:, SHIFT] = cycles[first] - np.log(reached / (ORIGIN * scale)) / np.log1p(0.8 * initial)
    values[:, LOG_SCALE] = np.log(scale)
    known, brief = ~np.isnan(choices.level), np.diff(choices.baseline)[:, 0] < 2
    values[known, LEVEL] = choices.level[known]
    values[known | brief, DRIFT] = 0

    params, none = np.tile(law.start, (count, 1)), np.zeros(count, dtype=bool)
    params[:, np.isin(law.model.names, "p0")] = initial[:, None]
    alignment = Alignment(cycles, values, master_curves(law, params, pools, none))
    noise = Noise(screen.noise**2, np.full(count, 0.01**2), np.zeros(count), np.ones(count))
    ranges = choose_ranges(alignment, screen, noise, choices)
    unfitted = Replication(params, none, none, signal, signal)
    return Wells(law, rows, pools, screen, choices, alignment, ranges, noise, unfitted)


def _unusable(wells: Wells) -> np.ndarray:
    ranges, choices, signal = wells.ranges, wells.choices, wells.alignment.signal
    fewest = np.where(np.isnan(choices.baseline[:, 0]), 3, 1)
    brief = ranges.steps.sum(axis=1) < 2
    growing = (ranges.window & (signal > 0.01) & (signal < 1)).sum(axis=1) >= 2
    reasons = {
        "outside_window": ~np.isnan(choices.window[:, 0]) & (brief | ~growing),
        "early": ranges.free[:, LEVEL] & (ranges.baseline.sum(axis=1) < fewest),
        "late": brief & (signal[:, -1] < 1),
        "poor_fit": brief,
    }
    return np.select(list(reasons.values()), list(reasons), "")


def _aligned(wells: Wells, times: int) -> Wells:
    alignment, ranges, pools = wells.alignment, wells.ranges, wells.pools
    for _ in range(times):
        variance = wells.noise.variance(alignment)
        alignment = alignment.corrected(wells.screen.readings, ranges, variance, pools)
    noise = estimate_noise(wells.screen, alignment, ranges, pools, len(wells.law.start))
    return replace(wells, alignment=alignment, noise=noise)


def _outliers(wells: Wells, settled: Flags) -> Flags:
    """Mark the wells that miss the curve by far more than their noise and than the other wells."""
    misfit = wells.noise.misfit
    usual = wells.pools.median(misfit, np.isfinite(misfit))
    allowed = np.where(settled, np.clip(5 * usual, 0.04, 0.1), np.maximum(5 * usual, 0.2))
    return ~(misfit <= allowed)


def _refitted(wells: Wells) -> Wells:
    law, alignment, pools = wells.law, wells.alignment, wells.pools
    signal = (wells.screen.readings - alignment.baseline) / alignment.scale
    weights = wells.noise.weights(alignment)
    refit = fit_laws(law, wells.replication.params, signal, weights, wells.ranges, pools)
    curves = master_curves(law, refit.params, pools, wells.ranges.scaled(pools))
    # The new unit rescales every well, and moves the origin of the curve's clock with it.
    values, log_unit = alignment.values.copy(), np.log(curves.unit)
    values[:, LOG_SCALE] += log_unit
    values[:, SHIFT] += log_unit / curves.rate(np.zeros((len(values), 1)))[:, 0].clip(min=0.05)
    return replace(wells, alignment=Alignment(alignment.cycles, values, curves), replication=refit)

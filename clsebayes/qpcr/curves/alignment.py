"""Each well's baseline, timing, scale and noise, given the target's mean curve.

A reading is F_k = level + drift k + scale u(k - shift) + error. Level and drift answer to the
baseline cycles alone, after the early growth u has been taken out of them. Shift and scale answer
to the window.

The replication laws go to the one solver, but `Alignment.corrected` is a Gauss-Newton step of its
own. The solver iterates separate systems to convergence, and these are neither: a well that stops
before it slows borrows its scale from its target's other wells after each step, and the ranges,
the noise and the mean curve all change after one or two steps. The step is also no more than the
residuals times `Alignment.influence`, which the standard errors need in any case.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from clsebayes.qpcr.curves.laws import MasterCurves
from clsebayes.qpcr.curves.screening import BASELINE_CYCLES, Screen
from clsebayes.qpcr.pooling import SHARED, ByWell, Flags, Floats, Pools

LEVEL, DRIFT, SHIFT, LOG_SCALE = range(4)
# The window runs from where the signal is clear of the baseline until just after replication has
# halved. Noise that raises its floor raises its ceiling too, to keep enough cycles between them.
_FLOOR, _CLEARANCE, _SPAN, _CEILINGS = 0.02, 5.0, 50.0, (1.25, 1.5)
# A well's own noise counts beside the target's as if the latter had this many readings.
_POOLED_READINGS = 30.0


@dataclass(frozen=True, eq=False)
class Choices(ByWell):
    """What the user has set by hand, by well, with NaN for the rest.

    `baseline` and `window` hold a first and a last cycle, and `level` a known baseline.
    """

    baseline: Floats
    window: Floats
    level: Floats


@dataclass(frozen=True, eq=False)
class Ranges(ByWell):
    """The readings in each well's baseline and window, and which of its four values are free."""

    baseline: Flags
    window: Flags
    free: Flags

    @cached_property
    def steps(self) -> Flags:
        """The window's transitions, each marked at the cycle that it leads to."""
        return self.window & np.pad(self.window[:, :-1], ((0, 0), (1, 0)))

    def updated(self, wells: Flags, other: "Ranges") -> "Ranges":
        """Return these ranges, but with those of `other` for some wells."""
        old, new = ((x.baseline, x.window, x.free) for x in (self, other))
        return Ranges(*(np.where(wells[:, None], *pair) for pair in zip(new, old, strict=True)))

    def scaled(self, pools: Pools) -> Flags:
        """Say whether any well of each well's target shows its own scale."""
        return pools.total(self.free[:, LOG_SCALE]) > 0


@dataclass(frozen=True, eq=False)
class Alignment(ByWell):
    """Wells laid on a mean curve. `values` is on (well, 4): level, drift, shift and log scale."""

    cycles: Floats = field(metadata=SHARED)
    values: Floats
    curves: MasterCurves

    @cached_property
    def time(self) -> Floats:
        """Each reading's time on the mean curve's clock."""
        return self.cycles - self.values[:, [SHIFT]]

    @cached_property
    def scale(self) -> Floats:
        """The fluorescence of a unit of scaled signal, on (well, 1)."""
        return np.exp(self.values[:, [LOG_SCALE]])

    @cached_property
    def baseline(self) -> Floats:
        return self.values[:, [LEVEL]] + self.values[:, [DRIFT]] * self.cycles

    @cached_property
    def signal(self) -> Floats:
        """The fitted scaled signal."""
        return np.exp(self.curves.log(self.time))

    @cached_property
    def product(self) -> Floats:
        """The fitted fluorescence above the baseline."""
        return self.scale * self.signal

    @cached_property
    def speed(self) -> Floats:
        """The derivative of `product` by the cycle."""
        return self.product * self.curves.rate(self.time)

    @cached_property
    def carried(self) -> Floats:
        """The change in each cycle's mean for a unit change in the signal before it."""
        return self.speed / np.roll(self.speed, 1, axis=1).clip(min=self.speed / 3 + 1e-300)

    @cached_property
    def gradient(self) -> Floats:
        """The derivatives of the fitted readings, on (well, 4, cycle)."""
        ones = np.ones_like(self.time)
        return np.stack([ones, ones * self.cycles, -self.speed, self.product], axis=1)

    def residuals(self, readings: Floats) -> Floats:
        """Return the readings less their fitted values, with 0 for a missing one."""
        return np.where(np.isnan(readings), 0.0, readings - self.baseline - self.product)

    def influence(self, ranges: Ranges, variance: Floats) -> Floats:
        """Return the change in `values` for a unit change of each reading, on (well, 4, cycle)."""
        early, late = ranges.baseline.astype(float), ranges.window / variance
        weights = np.stack([early, early, late, late], axis=1)
        equations = np.where(ranges.free[..., None], self.gradient * weights, 0.0)
        slopes = equations @ self.gradient.swapaxes(1, 2) * ranges.free[:, None]
        # A fixed value gets a row of the identity. The small ridge keeps a bad well from raising.
        diagonal = np.einsum("wii->wi", slopes)
        diagonal += 1e-11 * diagonal + (diagonal == 0)
        return np.linalg.inv(slopes) @ equations

    def corrected(
        self, readings: Floats, ranges: Ranges, variance: Floats, pools: Pools
    ) -> "Alignment":
        """Regress the residuals on the four derivatives, and move each well by the result."""
        residuals = self.residuals(readings)
        change = np.einsum("wik,wk->wi", self.influence(ranges, variance), residuals)
        reach = np.maximum(np.abs(change[:, SHIFT]) / 1.5, np.abs(change[:, LOG_SCALE]) / 0.5)
        values = self.values + change / reach.clip(min=1)[:, None]
        # A well that stops before it slows takes the average scale of those that do not.
        own = ranges.free[:, LOG_SCALE]
        average = pools.total(values[:, LOG_SCALE] * own) / pools.total(own).clip(min=1)
        borrowed = (~own & ranges.scaled(pools)) * (average - values[:, LOG_SCALE])
        values[:, LOG_SCALE] += borrowed
        values[:, SHIFT] += borrowed / np.log(self.curves.efficiency)
        return Alignment(self.cycles, values, self.curves)


@dataclass(frozen=True, eq=False)
class Noise(ByWell):
    """The variance of a reading is ``additive + relative * product**2``.

    Attributes
    ----------
    additive
        From the residuals of the baselines.
    relative
        From what the residuals of the target's windows hold beyond that.
    misfit
        Each well's residuals in the window beyond its noise, as a share of its signal there.
    freedom
        The degrees of freedom behind the target's variances.
    """

    additive: Floats
    relative: Floats
    misfit: Floats
    freedom: Floats

    def variance(self, alignment: Alignment) -> Floats:
        """Return the variance of each reading."""
        return self.additive[:, None] + self.relative[:, None] * alignment.product**2

    def weights(self, alignment: Alignment) -> Floats:
        """Return 1 / lambda_k for the scaled signal, which counts the error of its lag too."""
        variance = self.variance(alignment) / alignment.scale**2
        return 1 / (variance + alignment.carried**2 * np.roll(variance, 1, axis=1))


def estimate_noise(
    screen: Screen, alignment: Alignment, ranges: Ranges, pools: Pools, parameters: int
) -> Noise:
    """Estimate both parts by moments. The screen's deviations serve where baselines are short."""
    squares = alignment.residuals(screen.readings) ** 2
    summed = (squares * ranges.baseline).sum(axis=1)
    own = (ranges.baseline.sum(axis=1) - ranges.free[:, : DRIFT + 1].sum(axis=1)).clip(min=0)
    in_baselines = pools.total(own).clip(min=5)
    lacking = in_baselines - pools.total(own)
    pooled = (pools.total(summed) + lacking * screen.noise**2) / in_baselines
    # One unsteady well must not set the noise of the others.
    pooled = np.minimum(pooled, 9 * pools.median(summed / own.clip(min=1), own >= 3))
    additive = (summed + _POOLED_READINGS * pooled) / (own + _POOLED_READINGS)
    additive = np.maximum(additive, (1e-5 * alignment.scale[:, 0]) ** 2)

    spare = ranges.window.sum(axis=1) - 1 - ranges.free[:, LOG_SCALE]
    in_windows = (pools.total(spare) - (parameters - 1)).clip(min=1)
    wells, cycles = np.nonzero(ranges.window)
    squares, power = squares[wells, cycles], alignment.product[wells, cycles] ** 2

    def by_well(values: Floats) -> Floats:
        return np.bincount(wells, values, len(additive))

    # Bisect for the part that brings Pearson's statistic within a deviation of its expectation.
    log_relative, expected = np.full(len(additive), -14.0), in_windows + np.sqrt(2 * in_windows)
    for step in 6.0 / 2.0 ** np.arange(14):
        variance = additive[wells] + np.exp(log_relative)[wells] * power
        log_relative += np.where(pools.total(by_well(squares / variance)) > expected, step, -step)

    share = pools.total(by_well(1 - additive[wells] / variance))
    share /= pools.total(ranges.window.sum(axis=1))
    freedom = 1 / ((1 - share) ** 2 / in_baselines + share**2 / in_windows)
    misfit = np.sqrt(by_well(squares - 4 * additive[wells]).clip(min=0) / by_well(power))
    return Noise(additive, np.exp(log_relative), misfit, freedom.clip(min=1))


def choose_ranges(alignment: Alignment, screen: Screen, noise: Noise, choices: Choices) -> Ranges:
    """Return the ranges that the fitted signal gives, where the user has chosen none."""
    cycles, signal, seen = alignment.cycles, alignment.signal, np.isfinite(screen.readings)
    floor = np.clip(_CLEARANCE * np.sqrt(noise.additive)[:, None] / alignment.scale, _FLOOR, 0.25)
    # A signal smaller than the gain of a single cycle is still on the foot of the curve.
    foot = np.minimum(screen.steepest[:, None] / alignment.scale, 15)
    ceiling = np.maximum(np.clip(_SPAN * floor, *_CEILINGS), foot)
    window = _between(cycles, choices.window, (signal >= floor) & (signal <= ceiling)) & seen
    # The first reading or two often settle, and a baseline bends over a long run.
    order = seen.cumsum(axis=1)
    quiet = seen & (signal < floor) & (order > 1)
    quiet &= (order > 2) | (quiet.sum(axis=1, keepdims=True) < 7)
    quiet &= quiet[:, ::-1].cumsum(axis=1)[:, ::-1] <= BASELINE_CYCLES
    baseline = _between(cycles, choices.baseline, quiet) & seen
    free = np.ones((len(signal), 4), dtype=bool)
    free[:, LEVEL] = np.isnan(choices.level)
    free[:, DRIFT] = free[:, LEVEL] & (baseline.sum(axis=1) >= 3)
    free[:, LOG_SCALE] = screen.slowed & (np.where(window, signal, 0).max(axis=1) > 0.4)
    return Ranges(baseline, window, free)


def _between(cycles: Floats, limits: Floats, otherwise: Flags) -> Flags:
    inside = (cycles >= limits[:, :1]) & (cycles <= limits[:, 1:])
    return np.where(np.isnan(limits[:, :1]), otherwise, inside)

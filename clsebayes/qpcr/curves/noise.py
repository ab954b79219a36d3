"""The error of a reading: a constant part, and a part in proportion to the signal."""

from dataclasses import dataclass

import numpy as np

from clsebayes.qpcr.curves.alignment import DRIFT, LOG_SCALE, Alignment, Ranges
from clsebayes.qpcr.pooling import ByWell, Floats, Pools

# A well's own noise counts beside the target's as if the latter had this many readings.
_POOLED_READINGS = 30.0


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
    readings: Floats,
    alignment: Alignment,
    ranges: Ranges,
    pools: Pools,
    rough: Floats,
    parameters: int,
) -> Noise:
    """Estimate both parts by moments. The `rough` deviations serve where baselines are short."""
    squares = alignment.residuals(readings) ** 2
    summed = (squares * ranges.baseline).sum(axis=1)
    own = (ranges.baseline.sum(axis=1) - ranges.free[:, : DRIFT + 1].sum(axis=1)).clip(min=0)
    in_baselines = pools.total(own).clip(min=5)
    pooled = (pools.total(summed) + (in_baselines - pools.total(own)) * rough**2) / in_baselines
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

"""Intervals that carry the doubt about the replication law."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from clsebayes.qpcr.pooling import Floats

# Bounds the work for a ratio that is normalized to many targets.
_MOST_LAWS = 243


@dataclass(frozen=True, eq=False)
class Mixture:
    """What each law, on the last axis, would make of an estimate.

    Attributes
    ----------
    weight
        The probability of each law.
    shift, extra
        What the law adds to the estimate and to its variance. Both are 0 for the fitted law.
    known
        A variance under every law that is not estimated from the wells, and so has no t.
    """

    weight: Floats
    shift: Floats
    extra: Floats
    known: Floats | float = 0.0

    def plus(self, other: "Mixture", factor: float) -> "Mixture":
        """Add a multiple of an independent estimate, under every pair of laws."""
        weight = np.outer(self.weight, other.weight).ravel()
        kept = np.argsort(-weight)[:_MOST_LAWS]
        return Mixture(
            weight[kept] / weight[kept].sum(),
            np.add.outer(self.shift, factor * other.shift).ravel()[kept],
            np.add.outer(self.extra, factor**2 * other.extra).ravel()[kept],
            self.known + factor**2 * other.known,
        )

    def ends(self, variance: Floats | float, freedom: float, prob: float) -> Floats:
        """Return the offsets of the estimate and of its interval's ends, on the first axis.

        The ends are quantiles of the mixture, so an interval reaches further on the side where
        the others lie. Each law's part is a normal, stretched to the width of its t interval.
        """
        tails = np.array([1 - prob, 1 + prob]) / 2
        variances = (np.asarray(variance)[..., None] + self.extra).clip(min=1e-30)
        stretch = stdtrit(freedom, tails[1]) / ndtri(tails[1])
        deviation = np.sqrt(variances * stretch**2 + np.asarray(self.known)[..., None])
        tails = tails.reshape(2, *[1] * (deviation.ndim - 1))
        own = self.shift + ndtri(tails)[..., None] * deviation
        end, step = own.min(axis=-1), np.ptp(own, axis=-1)
        for _ in range(20):
            step /= 2
            below = ndtr(((end + step)[..., None] - self.shift) / deviation) @ self.weight
            end += step * (below < tails)
        return np.array([np.zeros_like(end[0]), end[0].clip(max=0), end[1].clip(min=0)])


ONE_LAW = Mixture(np.ones(1), np.zeros(1), np.zeros(1))

"""Estimates whose intervals carry the doubt about the replication law, or about departures."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from clsebayes.qpcr.pooling import Floats

# Bounds the work for a ratio that is normalized to many targets.
_MOST_PARTS = 500


def satterthwaite(variances: Floats, freedoms: Floats) -> Floats:
    """Return the degrees of freedom of sums of independent variances, which are on axis 0."""
    shares = (variances + 1e-300) / (variances + 1e-300).sum(axis=0)
    return 1 / (shares**2 / freedoms).sum(axis=0).clip(1e-6, 1)


@dataclass(frozen=True, eq=False)
class Mixture:
    """What each part would make of some estimates. The first part gives the estimates.

    A part is a replication law or, with standards, a size of the samples' departures.

    Attributes
    ----------
    weight
        The probability of each part.
    value, variance, known
        On (estimate, part). `variance` is estimated from the wells. `known` is not, so has no t.
    freedom
        The degrees of freedom of each estimate's `variance`.
    """

    weight: Floats
    value: Floats
    variance: Floats
    known: Floats
    freedom: Floats

    def plus(self, other: "Mixture", factor: float) -> "Mixture":
        """Add a multiple of independent estimates, under every pair of parts."""
        weight = np.outer(self.weight, other.weight).ravel()
        value, variance, known = (
            (mine[:, :, None] + theirs[:, None]).reshape(len(mine), -1)
            for mine, theirs in (
                (self.value, factor * other.value),
                (self.variance, factor**2 * other.variance),
                (self.known, factor**2 * other.known),
            )
        )
        if len(weight) > _MOST_PARTS:
            # Evenly spaced quantiles keep the tails, which the likeliest pairs alone would lack.
            levels = (np.arange(_MOST_PARTS) + 0.5) / _MOST_PARTS
            orders = np.argsort(variance + known, axis=1)
            kept = [
                np.r_[0, order[weight[order].cumsum().searchsorted(levels)]] for order in orders
            ]
            value, variance, known = np.take_along_axis(
                np.array([value, variance, known]), np.array([kept]), axis=2
            )
            weight = np.r_[0, np.full(_MOST_PARTS, 1 / _MOST_PARTS)]
        variances = np.array([self.variance[:, 0], factor**2 * other.variance[:, 0]])
        freedom = satterthwaite(variances, np.array([self.freedom, other.freedom]))
        return Mixture(weight, value, variance, known, freedom)

    def intervals(self, prob: float) -> Floats:
        """Return the estimates, their lower ends and their upper ends, on the first axis.

        The ends are quantiles of the mixture, so an interval reaches further on the side where
        the others lie. Each part is a normal, stretched to the width of its t interval.
        """
        tails = np.array([[1 - prob], [1 + prob]]) / 2
        stretch = stdtrit(self.freedom[:, None], tails[1]) / ndtri(tails[1])
        deviation = np.sqrt(self.variance.clip(min=1e-30) * stretch**2 + self.known.clip(min=0))
        by_part = self.value + ndtri(tails)[..., None] * deviation
        end, step = by_part.min(axis=-1), np.ptp(by_part, axis=-1)
        for _ in range(24):
            step /= 2
            below = ndtr(((end + step)[..., None] - self.value) / deviation) @ self.weight
            end += step * (below < tails)
        estimate = self.value[:, 0]
        return np.array([estimate, np.minimum(end[0], estimate), np.maximum(end[1], estimate)])

    def exponentials(self, prob: float) -> Floats:
        """Return `intervals` for the quantities of which these are the logs."""
        with np.errstate(over="ignore"):
            return np.exp(self.intervals(prob))

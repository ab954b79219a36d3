"""How far samples lie from a standard curve in all their wells, which replicates cannot show.

Part of a departure is the sample's own. The rest is a random walk along the line, which bends it
and makes its slope mislead. The walk has two causes: cycles whose efficiency is not the average,
which all samples share, and the errors of a serial dilution, which only standards have. A few
standards cannot tell these apart. So one variance serves for a sample's own part and for a tenfold
step of the walk, and each cause has half of the step. Nor do they fix that variance, so intervals
average over its posterior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from clsebayes.qpcr.pooling import Floats, Rows

PRIOR = 0.045, 2.0
"""The scale and the degrees of freedom of that variance's scaled inverse chi-squared prior.

`python -m comparisons.qpcr_standards FOLDER` estimates the scale from five dilution series. The
tail is heavy, so that one standard that is far off can overrule it.
"""
VARIANCES = np.geomspace(0.005, 5, 21) ** 2


def log_prior(scale: float, freedom: float) -> Floats:
    """Return the log probability of each of `VARIANCES` on a plate that is yet to be seen."""
    ratio = scale**2 / VARIANCES
    return log_softmax(freedom / 2 * (np.log(ratio) - ratio))


@dataclass(frozen=True, eq=False)
class Departures:
    """The departures of one target's samples, as errors of its log quantities.

    Attributes
    ----------
    sample
        Each well's sample, as a number.
    tenfolds
        On (cause, well): the sample's growth up to the threshold, and a standard's dilution.
    standards, on_efficiency
        A well of each standard, and what its unit departure adds to their log efficiency.
    variance, share, efficiency_variance
        By part of the mixture: the variance of a departure, the standards' share in the log
        efficiency, and all of the variance of that.
    """

    sample: Rows
    tenfolds: Floats
    standards: Rows
    on_efficiency: Floats
    variance: Floats
    share: Floats
    efficiency_variance: Floats

    def variances(self, wells: Rows, weights: Floats, lever: Floats) -> Floats:
        """Return the variance from departures and from the efficiency, on (contrast, part).

        A contrast is a row of `weights` on the samples of a row of `wells`. It changes by its
        `lever` for a unit change in the log efficiency.
        """
        others = np.hstack([wells, np.tile(self.standards, (len(wells), 1))])
        covariance = np.zeros(others.shape)
        for well, weight in zip(wells.T[..., None], weights.T[..., None], strict=True):
            walk = np.minimum(self.tenfolds[:, well], self.tenfolds[:, others]).mean(axis=0)
            covariance += weight * (walk + (self.sample[well] == self.sample[others]))
        with_terms, with_standards = np.hsplit(covariance, [wells.shape[1]])
        direct = (with_terms * weights).sum(axis=1, keepdims=True)
        cross = 2 * lever * (with_standards @ self.on_efficiency)[:, None] * self.share
        return self.variance * (direct + cross) + lever**2 * self.efficiency_variance

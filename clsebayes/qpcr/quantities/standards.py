"""A dilution series: its standard curve, and its efficiency joined with that of the curves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from clsebayes.qpcr.pooling import Floats, Rows
from clsebayes.qpcr.quantities.contrasts import Calibration
from clsebayes.qpcr.quantities.uncertainty import Quantities

# The replicates of a standard share the error of its dilution, which two or three standards cannot
# show. So this deviation of a log amount is assumed, with the weight of so many more standards.
_DILUTION_ERROR, _ASSUMED_STANDARDS = 0.05, 4
# Standards that imply an efficiency outside this range are mislabelled, or do not amplify alike.
_CREDIBLE = 1.2, 3.0
# The 99% point of chi-squared on one degree of freedom.
_CHANCE = 6.63
# A gap between two efficiencies, and a deviation from the line, that are worth a caution.
_NOTABLE_GAP, _NOTABLE_STRAY = 0.05, 0.2
# The variance from sampling molecules, at the lowest standard, over that from pipetting.
_SAMPLING = np.r_[0, np.geomspace(0.3, 300, 19)]


@dataclass(frozen=True, eq=False)
class StandardCurve:
    """The weighted regression of a target's log f0, and so of its Cq, on the log amount.

    Attributes
    ----------
    amounts
        The amount in each of the target's wells, with NaN where it is no standard.
    slope, slope_variance
        The slope is 1 if the curves' efficiency is right.
    weights
        The share of each distinct amount in the regression, from the lowest.
    stray
        The variance of a standard about the line, beyond that of its replicates.
    pipetting, sampling
        The variance between replicates is ``pipetting + sampling / amount``.
    curves
        The quantities that the curves gave alone.
    """

    amounts: Floats
    slope: float
    slope_variance: float
    weights: Floats
    stray: float
    pipetting: float
    sampling: float
    curves: Quantities

    @cached_property
    def levels(self) -> Floats:
        """The distinct amounts, from the lowest."""
        return np.unique(self.amounts[self.amounts > 0])

    @property
    def curves_efficiency(self) -> float:
        """The efficiency by the curves alone."""
        return float(self.curves.efficiency[0, 0])

    @property
    def efficiency(self) -> float:
        """The efficiency by the standards alone, or NaN if Cq does not fall as amounts rise."""
        return self.curves_efficiency ** (1 / self.slope) if self.slope > 0.01 else np.nan

    @property
    def variance(self) -> float:
        """The variance of the log of that efficiency."""
        return self.slope_variance * (np.log(self.efficiency) / self.slope) ** 2

    @property
    def usable(self) -> bool:
        """Whether the standards behave as a dilution series."""
        return _CREDIBLE[0] < self.efficiency < _CREDIBLE[1]

    @property
    def share(self) -> float:
        """The standards' share of the joint precision of the log efficiency."""
        curves = self.curves.fitted_variance() + self.curves.early[0]
        return float(curves / (curves + self.variance)) if self.usable else 0.0

    @property
    def r_squared(self) -> float:
        """The squared correlation of Cq with the log amount over the wells, as instruments give."""
        used = self.amounts > 0
        with np.errstate(invalid="ignore"):
            return float(np.corrcoef(np.log(self.amounts[used]), self.curves.cq[used])[0, 1] ** 2)

    def joined(self) -> tuple[Quantities, Calibration]:
        """Return the quantities at the precision-weighted efficiency, and the scale of amounts."""
        pull = (1 - self.share) * self._gap
        # Estimates in conflict must not make each other look precise.
        variance = self.share * self.variance + pull**2 * self._differ(self.curves.early[0])
        found = self.curves.at_efficiency(self.efficiency * np.exp(pull), variance)
        groups = [tuple(np.flatnonzero(self.amounts == each).tolist()) for each in self.levels]
        calibration = Calibration(
            float(self.weights @ np.log(self.levels)),
            dict(zip(groups, self.weights, strict=True)),
            self.stray * float(self.weights @ self.weights),
        )
        # Among less than one molecule a well, those that amplify vary no further.
        scatter = self.pipetting + np.minimum(self.sampling / calibration.copies(found), 0.5)
        return replace(found, unseen=(scatter - found.own).clip(min=0)), calibration

    def cautions(self) -> list[str]:
        """Return what speaks against the standards, or against the curves."""
        if np.isnan(self.efficiency):
            return ["The standards were not used: Cq does not fall as their amounts rise."]
        gap = (
            f"The standards and the curves disagree on the efficiency: {self.efficiency:.2f} "
            f"against {self.curves_efficiency:.2f}."
        )
        if not self.usable:
            return [f"{gap} No PCR gives the first, so the standards were not used: check them."]
        found = []
        if self._differ(0.0) and abs(self.efficiency - self.curves_efficiency) > _NOTABLE_GAP:
            advice = " That is more than curves usually err: check the amounts, and for inhibitors."
            advice *= self._differ(self.curves.early[0])
            found.append(f"{gap} The standards have {self.share:.0%} of the weight.{advice}")
        if self.stray > _NOTABLE_STRAY**2:
            found.append("The standards stray from a line. Look at the plot, and omit a bad one.")
        return found

    @property
    def _gap(self) -> float:
        return float(np.log(self.curves_efficiency / self.efficiency))

    def _differ(self, allowed: float) -> bool:
        variance = self.variance + self.curves.fitted_variance() + allowed
        return bool(self._gap**2 > _CHANCE * variance)


def standard_curve(quantities: Quantities, amounts: Floats) -> StandardCurve:
    """Regress the mean log f0 of each amount on its log. At least two amounts must be given.

    A mean has the variance of its replicates over their number, plus one that they share. That is
    Paule and Mandel's estimate, averaged with the assumed error of a dilution.
    """
    used = amounts > 0
    levels, level, counts = np.unique(amounts[used], return_inverse=True, return_counts=True)
    means = np.bincount(level, quantities.log_f0[used]) / counts
    squares = np.bincount(level, (quantities.log_f0[used] - means[level]) ** 2)
    pipetting, sampling = _replicate_variance(levels, squares, counts - 1)
    own = np.bincount(level, quantities.own[used]) / counts
    within = (pipetting + sampling / levels if counts.max() > 1 else own) / counts + 1e-12
    spare = len(levels) - 2

    def line(stray: float) -> tuple[float, float, Floats, float]:
        precision = 1 / (within + stray)
        weights = precision / precision.sum()
        x, y = np.log(levels) - weights @ np.log(levels), means - weights @ means
        variance = 1 / (precision @ x**2)
        slope = variance * (precision @ (x * y))
        excess = precision @ (y - slope * x) ** 2 - spare
        return float(slope), float(variance), weights, float(excess)

    seen = brentq(lambda stray: line(stray)[3], 0, 1e6) if spare and line(0)[3] > 0 else 0.0
    freedom = _ASSUMED_STANDARDS + spare
    stray = (_ASSUMED_STANDARDS * _DILUTION_ERROR**2 + spare * seen) / freedom
    slope, variance, weights, _ = line(stray)
    # The variance of Student's t, because the variances above are estimates.
    variance *= freedom / (freedom - 2)
    return StandardCurve(amounts, slope, variance, weights, stray, pipetting, sampling, quantities)


def _replicate_variance(levels: Floats, squares: Floats, freedom: Rows) -> tuple[float, float]:
    """Return the posterior means of a and b in a + b / amount. Amounts may be in any unit."""
    if not squares.any():
        return 0.0, 0.0
    shapes = 1 + _SAMPLING[:, None] * levels[0] / levels
    sums = (squares / shapes).sum(axis=1)
    # The scale is integrated out, and half of the prior is on b = 0.
    prior = np.where(_SAMPLING > 0, 1, len(_SAMPLING) - 1)
    weights = softmax(np.log(prior) - np.log(sums[:, None] * shapes) @ freedom / 2)
    scales = weights * sums / max(freedom.sum() - 2, 1)
    return float(scales.sum()), float(scales @ _SAMPLING * levels[0])

"""A dilution series: its standard curve, and its efficiency joined with that of the curves."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from scipy.special import softmax

from clsebayes.qpcr.pooling import Floats, Rows
from clsebayes.qpcr.quantities import departures
from clsebayes.qpcr.quantities.contrasts import Reference
from clsebayes.qpcr.quantities.departures import VARIANCES, Departures
from clsebayes.qpcr.quantities.uncertainty import CHANCE, Quantities

# Standards that imply an efficiency outside this range are mislabelled, or do not amplify alike.
_CREDIBLE = 1.2, 3.0
# A gap between two efficiencies, and a departure from the line, that are worth a caution.
_NOTABLE_GAP, _NOTABLE_DEPARTURE = 0.05, 0.2
# Replicates differ by pipetting and by the sampling of molecules. The two variances have log-normal
# priors, which reach twentyfold to either side of these: a pipetting error of 3%, and the Poisson
# variance if so many molecules are at the threshold, about a hundredth of a reaction's primers.
_PIPETTING, _MOLECULES, _LOG_DEVIATION = 0.03**2, 3e10, 1.5
_SCORES = np.linspace(-5, 5, 31)
# Among less than one molecule a well, those that amplify vary no further.
_MOST_SAMPLING = 0.5
# A variance that says nothing of a slope near 1.
_FREE_SLOPE = 1e4


class StandardCurve:
    """The weighted regression of a target's log f0, and so of its Cq, on the log amount.

    Attributes
    ----------
    curves, amounts
        The quantities that the curves gave alone; and each well's amount, or NaN if it is no
        standard. At least two must differ.
    levels, means, weights
        The distinct amounts from the lowest, their mean log f0, and their shares in the regression.
    slope
        It is 1 if the curves' efficiency is right.
    curves_efficiency, efficiency
        By the curves alone; and by the standards alone, or NaN if Cq does not fall as amounts rise.
    usable, share
        Whether the standards behave as a dilution series, and their share of the joint precision
        of the log efficiency.
    calibration
        The scale of amounts, which the line's weighted centre sets.
    """

    def __init__(self, curves: Quantities, amounts: Floats) -> None:
        self.curves, self.amounts = curves, amounts
        self._pool_replicates()
        logs, tenfolds = np.log(self.levels), np.log10(self.levels[-1] / self.levels)
        # The covariance of the standards' departures, for a variance of 1.
        self._covariance = np.eye(len(logs)) + np.minimum.outer(tenfolds, tenfolds)
        # That variance by the standards alone, which no conflict with the curves can inflate.
        prior = departures.log_prior(*departures.PRIOR)
        self._typical = float(np.exp(softmax(prior + self.log_likelihood()) @ np.log(VARIANCES)))
        precision = 1 / (self._within + self._typical)
        self.weights = precision / precision.sum()
        centred = logs - self.weights @ logs
        on_slope = self.weights * centred / (self.weights @ centred**2)
        self.slope = float(on_slope @ self.means)
        groups = [tuple(np.flatnonzero(amounts == level).tolist()) for level in self.levels]
        shares = dict(zip(groups, self.weights, strict=True))
        self.calibration = Reference(shares, float(self.weights @ logs))

        by_law = curves.efficiency[0]
        self.curves_efficiency = own = float(by_law[0])
        self.efficiency = own ** (1 / self.slope) if self.slope > 0.01 else np.nan
        self.usable = _CREDIBLE[0] < self.efficiency < _CREDIBLE[1]
        self._gap = float(np.log(own / self.efficiency))
        # The change in the log of the standards' efficiency for a unit change in each mean.
        self._on_efficiency = -np.log(self.efficiency) / self.slope * on_slope
        # The mean squared error of the curves' log efficiency, over laws and early cycles.
        squares = curves.efficiency_variance[0] + (by_law - own) ** 2
        self._curves_variance = error = float(curves.weight[0] @ squares / own**2 + curves.early[0])
        # Of `VARIANCES`. Even two standards tell, if they are far from the curves' efficiency.
        self._posterior = softmax(prior + self.log_likelihood(error / np.log(own) ** 2))
        self._shares = error / (error + self._variance(VARIANCES))
        self.share = float(self._posterior @ self._shares) if self.usable else 0.0

    def _pool_replicates(self) -> None:
        """Find each amount's mean, and its variance from the replicates.

        They vary by their own variance plus ``pipetting + sampling / amount``.
        """
        curves, used = self.curves, self.amounts > 0
        amounts, log_f0 = self.amounts[used], curves.log_f0[used]
        self.levels, level, counts = np.unique(amounts, return_inverse=True, return_counts=True)
        self.means = np.bincount(level, log_f0) / counts
        squares = np.bincount(level, (log_f0 - self.means[level]) ** 2)
        own = np.bincount(level, curves.own[used]) / counts

        # The posterior of the two variances, on (pipetting, sampling, amount). Amounts may be in
        # any unit, so the molecules in one are counted back from the threshold.
        grown = np.log(amounts) + curves.cq[used] * np.log(curves.efficiency[0, 0])
        factors = np.exp(_LOG_DEVIATION * _SCORES)
        pipetting, sampling = _PIPETTING * factors, np.exp(grown.mean()) / _MOLECULES * factors
        by_amount = (sampling[:, None] / self.levels).clip(max=_MOST_SAMPLING)
        scatter = own + pipetting[:, None, None] + by_amount
        deviance = np.log(scatter) @ (counts - 1) + (1 / scatter) @ squares
        weight = softmax(-(deviance + np.add.outer(_SCORES**2, _SCORES**2)) / 2)
        self._within = np.tensordot(weight, scatter) / counts
        self._pipetting = float(weight.sum(axis=1) @ pipetting)
        self._sampling = float(weight.sum(axis=0) @ sampling)

    def log_likelihood(self, slope_variance: float = _FREE_SLOPE) -> Floats:
        """Return the restricted log likelihood of each of the `VARIANCES` of a departure.

        The means lie about a line of unknown level, whose slope is 1 with `slope_variance`.
        """
        logs, changes = np.log(self.levels), np.diff(np.eye(len(self.levels)), axis=0)
        noise = np.diag(self._within) + slope_variance * np.outer(logs, logs)
        sizes, axes = eigh(changes @ noise @ changes.T, changes @ self._covariance @ changes.T)
        total = sizes.clip(min=0) + VARIANCES[:, None]
        return -(np.log(total) + (np.diff(self.means - logs) @ axes) ** 2 / total).sum(axis=1) / 2

    @property
    def r_squared(self) -> float:
        """The squared correlation of Cq with the log amount over the wells, as instruments give."""
        used = self.amounts > 0
        with np.errstate(invalid="ignore"):
            return float(np.corrcoef(np.log(self.amounts[used]), self.curves.cq[used])[0, 1] ** 2)

    def joined(self, samples: Rows) -> Quantities:
        """Run the wells back from the same Cq values at the joint efficiency.

        Each variance of a departure gives its own efficiency, and takes the place of a law in the
        mixture. Their mean comes first, with no weight. `samples` numbers each well's sample.
        """
        curves, ones = self.curves, np.ones((len(self.amounts), 1))
        share = np.r_[self.share, self._shares]
        pull = (1 - share) * self._gap
        efficiency = self.efficiency * np.exp(pull)
        # Estimates in conflict must not make each other look precise.
        variance = (1 - share) * self._curves_variance + pull**2 * self._differ(curves.early[0])
        before = np.log(self.curves_efficiency)
        factor = np.log(efficiency[0]) / before
        quantities = replace(curves, log_f0=curves.log_f0 + curves.cq * before * (1 - factor))
        sampling = np.minimum(self._sampling / self.calibration.copies(quantities), _MOST_SAMPLING)

        # The wells of one amount are one sample, whatever their names.
        used, count = self.amounts > 0, len(self.levels)
        codes = np.where(used, np.searchsorted(self.levels, self.amounts), count + samples)
        _, first, sample = np.unique(codes, return_index=True, return_inverse=True)
        cq = (np.bincount(sample, curves.cq) / np.bincount(sample)).clip(min=0)
        dilution = np.log10(self.levels[-1] / np.where(used, self.amounts, self.levels[-1]))
        place = sample, np.array([np.log10(efficiency[0]) * cq[sample], dilution]), first[:count]
        departure = factor**2 * np.r_[self._typical, VARIANCES]
        return replace(
            quantities,
            own=factor**2 * curves.own,
            # What the curves said of the efficiency is taken out of their shared errors.
            loadings=factor * (curves.loadings + curves.cq[:, None] * curves.on_efficiency),
            cross=factor * curves.cross,
            lever=-curves.cq,
            weight=ones * np.r_[0, self._posterior],
            efficiency=ones * efficiency,
            efficiency_variance=ones * efficiency**2 * variance,
            early=0 * curves.early,
            unseen=factor**2 * (self._pipetting + sampling),
            unseen_freedom=int(used.sum()) - count,
            departures=Departures(*place, self._on_efficiency / factor, departure, share, variance),
        )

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
        cautions = []
        if self._differ(0.0) and abs(self.efficiency - self.curves_efficiency) > _NOTABLE_GAP:
            advice = " That is more than curves usually err: check the amounts, and for inhibitors."
            advice *= self._differ(self.curves.early[0])
            cautions.append(f"{gap} The standards have {self.share:.0%} of the weight.{advice}")
        if self._typical > _NOTABLE_DEPARTURE**2:
            cautions.append(
                "The standards stray from a line. Look at the plot, and omit a bad one."
            )
        return cautions

    def _variance(self, departure: Floats | float) -> Floats:
        """Return the variance of the log of the standards' efficiency, given a departure's."""
        loading = self._on_efficiency
        return loading**2 @ self._within + departure * (loading @ self._covariance @ loading)

    def _differ(self, allowed: float) -> bool:
        fitted = self._curves_variance - self.curves.early[0]
        return bool(self._gap**2 > CHANCE * (self._variance(self._typical) + fitted + allowed))

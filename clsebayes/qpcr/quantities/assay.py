"""A fitted target, with its wells by name."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from clsebayes.errors import ClseBayesWarning
from clsebayes.fitting.result import Fit
from clsebayes.fitting.single import fit
from clsebayes.qpcr.curves.alignment import DRIFT, LEVEL, LOG_SCALE
from clsebayes.qpcr.curves.alternation import Wells
from clsebayes.qpcr.curves.replication import fit_arguments
from clsebayes.qpcr.pooling import Flags, Floats
from clsebayes.qpcr.quantities.contrasts import Calibration, Group, contrast
from clsebayes.qpcr.quantities.mixture import Mixture
from clsebayes.qpcr.quantities.standards import StandardCurve
from clsebayes.qpcr.quantities.uncertainty import Quantities, thresholds
from clsebayes.qpcr.reading.layout import well_key

STANDARD_COLUMNS = ("by_curves", "by_standards", "standards_weight", "r_squared")


def with_ends(name: str, values: Any) -> dict[str, Any]:
    """Return the columns of an estimate and its interval."""
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True))


@dataclass(frozen=True, eq=False)
class Assay:
    """A target's fit and starting quantities, with the well and the sample of each.

    `better_law` names a law that fits better, if there is one.
    """

    fitted: Wells
    quantities: Quantities
    wells: np.ndarray
    samples: np.ndarray
    better_law: str
    calibration: Calibration | None = None
    standard_curve: StandardCurve | None = None

    @property
    def standardised(self) -> bool:
        """Whether standards have a part in the efficiency."""
        return self.standard_curve is not None and self.standard_curve.usable

    @property
    def efficiency(self) -> float:
        """The factor of growth in a cycle before saturation: 1 + p(0), joined with standards'."""
        return float(self.quantities.efficiency[0, 0])

    @property
    def threshold(self) -> float:
        """The fluorescence above the baseline at which Cq is read."""
        return float(thresholds(self.fitted)[0])

    @property
    def arguments(self) -> dict[str, Any]:
        """The model, the data and the options of the replication law's fit."""
        fitted = self.fitted
        window, cycles = fitted.ranges.window, fitted.alignment.cycles
        return fit_arguments(fitted.law, fitted.replication, window, self.wells, cycles)

    @cached_property
    def fit(self) -> Fit:
        """The replication law, given the wells' baselines and scales. Cautions are in its notes."""
        with warnings.catch_warnings(action="ignore", category=ClseBayesWarning):
            return fit(method="clse", **self.arguments)

    @cached_property
    def groups(self) -> dict[str, Group]:
        """The wells of each sample."""
        found: dict[str, list[int]] = {}
        for position, sample in enumerate(self.samples):
            found.setdefault(sample, []).append(position)
        return {sample: tuple(wells) for sample, wells in found.items()}

    @cached_property
    def _positions(self) -> dict[str, Group]:
        return {well_key(well): (position,) for position, well in enumerate(self.wells)}

    def group(self, name: str) -> Group:
        """Return the quantified wells of a sample, or else the well of that name, or none."""
        return self.groups.get(name) or self._positions.get(well_key(name), ())

    def efficiency_columns(self, prob: float) -> dict[str, float]:
        """Return the efficiency and its interval. Only standards can take it past 2."""
        found = self.quantities
        variance, early = found.efficiency_variance[0], found.early[0] * self.efficiency**2
        laws = Mixture(found.weight[0], found.efficiency[0] - self.efficiency, variance, early)
        ends = laws.ends(0.0, found.freedom[0], prob)
        most = np.inf if self.standardised else 2
        return with_ends("efficiency", (self.efficiency + ends).clip(1, most))

    def standard_columns(self) -> dict[str, float]:
        """Return the two efficiencies that were joined, and how well the standards did."""
        if (curve := self.standard_curve) is None:
            return {}
        values = curve.curves_efficiency, curve.efficiency, curve.share, curve.r_squared
        return dict(zip(STANDARD_COLUMNS, values, strict=True))

    def well_columns(self, prob: float) -> dict[str, Any]:
        """Return the wells' results by column."""
        found, values = self.quantities, self.fitted.alignment.values
        log_f0, common = found.log_f0, found.common_variances()
        laws = found.under_laws(found.lever, found.cq, common)
        ends = laws.ends(found.own + found.unseen + common, found.freedom[0], prob)
        with np.errstate(over="ignore"):
            columns = with_ends("f0", np.exp(log_f0 + ends))
        columns |= self.efficiency_columns(prob)
        columns["cq"] = found.cq
        if self.calibration:
            each = [self.calibration.estimate(found, (at,)) for at in range(len(log_f0))]
            columns |= with_ends("copies", np.array([one.interval(prob) for one in each]).T)
        ranges = self.fitted.ranges
        columns["baseline_first"], columns["baseline_last"] = self._ends(
            ranges.baseline & ranges.free[:, [LEVEL]]
        )
        columns["window_first"], columns["window_last"] = self._ends(ranges.window)
        columns["baseline"], columns["drift"] = values[:, LEVEL], values[:, DRIFT]
        columns["scale"] = np.exp(values[:, LOG_SCALE])
        return columns

    def sample_columns(self, sample: str, prob: float) -> dict[str, float]:
        """Return a sample's geometric mean quantity, and its copies where the scale is known."""
        group = self.groups[sample]
        columns = with_ends("f0", contrast(self.quantities, [(group, 1.0)]).interval(prob))
        if self.calibration:
            copies = self.calibration.estimate(self.quantities, group)
            columns |= with_ends("copies", copies.interval(prob))
        return columns

    def _ends(self, mask: Flags) -> tuple[Floats, Floats]:
        cycles = np.where(mask, self.fitted.alignment.cycles, np.nan)
        return np.fmin.reduce(cycles, axis=1), np.fmax.reduce(cycles, axis=1)

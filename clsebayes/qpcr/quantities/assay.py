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
from clsebayes.qpcr.quantities.contrasts import Group, Reference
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
    calibration: Reference | None = None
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
        first = self.quantities.take([0])
        early = first.early[:, None] * self.efficiency**2
        laws = Mixture(
            first.weight[0], first.efficiency, first.efficiency_variance, early, first.freedom
        )
        ends = laws.intervals(prob)[:, 0].clip(1, np.inf if self.standardised else 2)
        return with_ends("efficiency", ends)

    def standard_columns(self) -> dict[str, float]:
        """Return the two efficiencies that were joined, and how well the standards did."""
        if (curve := self.standard_curve) is None:
            return {}
        values = curve.curves_efficiency, curve.efficiency, curve.share, curve.r_squared
        return dict(zip(STANDARD_COLUMNS, values, strict=True))

    def well_columns(self, prob: float) -> dict[str, Any]:
        """Return the wells' results by column."""
        columns = self.amount_columns([(well,) for well in range(len(self.wells))], prob)
        columns |= self.efficiency_columns(prob) | {"cq": self.quantities.cq}
        ranges, values = self.fitted.ranges, self.fitted.alignment.values
        columns["baseline_first"], columns["baseline_last"] = self._ends(
            ranges.baseline & ranges.free[:, [LEVEL]]
        )
        columns["window_first"], columns["window_last"] = self._ends(ranges.window)
        columns["baseline"], columns["drift"] = values[:, LEVEL], values[:, DRIFT]
        columns["scale"] = np.exp(values[:, LOG_SCALE])
        return columns

    def amount_columns(self, groups: list[Group], prob: float) -> dict[str, Any]:
        """Return the groups' geometric mean f0, and their copies where the scale is known."""
        columns: dict[str, Any] = {}
        for name, reference in (("f0", Reference()), ("copies", self.calibration)):
            if reference:
                logs = reference.contrasts(self.quantities, groups)
                columns |= with_ends(name, logs.exponentials(prob))
        return columns

    def log_ratios(self, names: list[str], control: str) -> Mixture:
        """Return the log ratios of quantified samples or wells to a control."""
        reference = Reference({self.group(control): 1.0})
        return reference.contrasts(self.quantities, [self.group(name) for name in names])

    def _ends(self, mask: Flags) -> tuple[Floats, Floats]:
        cycles = np.where(mask, self.fitted.alignment.cycles, np.nan)
        return np.fmin.reduce(cycles, axis=1), np.fmax.reduce(cycles, axis=1)

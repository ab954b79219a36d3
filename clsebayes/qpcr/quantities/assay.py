"""A fitted target, with its wells by name."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.errors import ClseBayesWarning
from clsebayes.fitting.result import Fit
from clsebayes.fitting.single import fit
from clsebayes.qpcr.curves.alignment import DRIFT, LEVEL, LOG_SCALE
from clsebayes.qpcr.curves.alternation import Wells
from clsebayes.qpcr.quantities.contrasts import Group, Reference
from clsebayes.qpcr.quantities.mixture import Mixture
from clsebayes.qpcr.quantities.standards import StandardCurve
from clsebayes.qpcr.quantities.uncertainty import Quantities, thresholds
from clsebayes.qpcr.reading.layout import well_key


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
        """The arguments with which `fit` or `compare` repeats the replication law's solution."""
        law, solution = self.fitted.law, self.fitted.replication
        rows, columns = np.nonzero(self.fitted.ranges.window)
        data = {
            "well": self.wells[rows],
            "cycle": self.fitted.alignment.cycles[columns].astype(int),
            "y": solution.signal[rows, columns],
            "weight": solution.weights[rows, columns],
        }
        fixed = law.fixed(bool(solution.short[0]))
        estimates = zip(law.model.names, solution.params[0], strict=True)
        start = {name: value for name, value in estimates if name not in fixed}
        options = {"time": "cycle", "group": "well", "start": start, "fixed": fixed}
        return {"model": law.model, "data": pd.DataFrame(data), **options}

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

    def well_columns(self, prob: float) -> dict[str, Any]:
        """Return the wells' results by column."""
        columns = self.amount_columns([(well,) for well in range(len(self.wells))], prob)
        columns |= self.efficiency_columns(prob) | {"cq": self.quantities.cq}
        ranges, values = self.fitted.ranges, self.fitted.alignment.values
        baseline = ranges.baseline & ranges.free[:, [LEVEL]]
        for name, used in (("baseline", baseline), ("window", ranges.window)):
            cycles = np.where(used, self.fitted.alignment.cycles, np.nan)
            columns[f"{name}_first"] = np.fmin.reduce(cycles, axis=1)
            columns[f"{name}_last"] = np.fmax.reduce(cycles, axis=1)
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

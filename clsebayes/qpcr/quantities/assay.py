"""A fitted target: its results by well and sample, and the reasons to doubt them."""

import warnings
from collections.abc import Iterator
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
from clsebayes.qpcr.quantities.contrasts import Group, Mixture, Reference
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
    def well_note(self) -> str:
        """What a well's interval leaves out. Replicates of standards fill that gap."""
        if self.standardised and self.quantities.unseen_freedom:
            return ""
        left_out = (
            "The standards have no replicates, so a single well's interval leaves out pipetting "
            "that is worse than usual"
            if self.standardised
            else "A single well's interval leaves out pipetting and the sampling of molecules"
        )
        return f"{left_out}: compare samples through replicates."

    def cautions(self) -> Iterator[str]:
        """Yield the reasons to doubt the results."""
        if self.standard_curve:
            yield from self.standard_curve.cautions()
        if self.efficiency < 1.7:
            yield "The efficiency is low. Check for inhibitors, and the baselines in the plot."
        if np.log(self.fitted.alignment.scale).std() > 0.3:
            yield "The wells differ widely in shape or height. Check that they hold one assay."
        if self.standardised:
            if self.efficiency > 2.1:
                yield "The efficiency is above 2. Check the dilutions, and the top for inhibitors."
            return
        if self.fitted.law.name == "M1":
            yield "M1 assumes an efficiency of 2."
        elif self.efficiency > 1.999:
            yield (
                "The efficiency is at its limit of 2. Probes that are cleaved can make growth look "
                "faster than it is, so check it against a dilution series."
            )
        if self.quantities.efficiency_variance[0, 0] > 0.1**2:
            yield "The efficiency is poorly determined: curves are few, noisy or unlike the law."
        if better := self.better_law:
            yield f"The law {better} fits better, and the intervals reach to what it would give."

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
        with warnings.catch_warnings(action="ignore", category=ClseBayesWarning):
            return fit(method="clse", **self.arguments)

    @cached_property
    def groups(self) -> dict[str, Group]:
        """The wells of each sample."""
        members: dict[str, list[int]] = {}
        for position, sample in enumerate(self.samples):
            members.setdefault(sample, []).append(position)
        return {sample: tuple(wells) for sample, wells in members.items()}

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
        variance = first.efficiency_variance
        laws = Mixture(first.weight[0], first.efficiency, variance, early, first.freedom)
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

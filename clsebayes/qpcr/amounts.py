"""What the user knows of the wells' amounts: standards, a calibrator, or the scale itself."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.errors import DataError, OptionError
from clsebayes.qpcr.pooling import Floats
from clsebayes.qpcr.quantities.assay import Assay
from clsebayes.qpcr.quantities.contrasts import Reference
from clsebayes.qpcr.quantities.standards import standard_curve
from clsebayes.qpcr.reading.layout import check_name, stated_amounts, well_key
from clsebayes.reporting.text import counted, listed

FROM_FILE = "file"


@dataclass(frozen=True, eq=False)
class Known:
    """The checked amounts. `standards` has one for each curve, with NaN for an unknown."""

    standards: Floats
    calibrator: dict[str, float]
    per_copy: float | None

    def applied(self, assay: Assay) -> Assay:
        """Return a target's results with the efficiency and the scale that the amounts give."""
        amounts = self.standards[assay.fitted.rows]
        levels = np.unique(amounts[amounts > 0])
        if len(levels) > 1:
            curve = standard_curve(assay.quantities, amounts)
            assay = replace(assay, standard_curve=curve)
            if curve.usable:
                quantities = curve.joined(pd.factorize(assay.samples)[0])
                assay = replace(assay, quantities=quantities, calibration=curve.calibration)
        groups = {assay.group(name): copies for name, copies in self.calibrator.items()}
        groups.pop((), None)
        if groups:
            # The groups count equally. A lone well's own count is Poisson.
            weight, offset = 1 / len(groups), float(np.log(list(groups.values())).mean())
            lone = weight**2 * sum(
                1 / copies for group, copies in groups.items() if len(group) == 1
            )
            return _counted(assay, Reference(dict.fromkeys(groups, weight), offset, lone))
        if self.per_copy is not None:
            return _counted(assay, Reference(offset=-np.log(self.per_copy)))
        return assay

    def notes(self, wells: pd.DataFrame, assays: dict[str, Assay]) -> list[str]:
        """Return which amounts went unused, and which targets go without."""
        notes, given = [], self.standards > 0
        if not given.any() and (stated := int((wells["amount"] > 0).sum())):
            notes.append(
                f"The file states amounts for {counted(stated, 'standard well')}, which were not "
                f'used. To use them, give standards="{FROM_FILE}" / --standards {FROM_FILE}.'
            )
        if given.any():
            if bare := [name for name, assay in assays.items() if not assay.standard_curve]:
                notes.append(
                    f"No standard curve for {listed(bare)}: fewer than two amounts of standard "
                    "were quantified."
                )
            lost = given & (wells["listed"] & ~wells["omitted"]).to_numpy(bool)
            for assay in assays.values():
                lost[assay.fitted.rows] = False
            if lost.any():
                names = listed(wells["well"][lost].unique().tolist())
                notes.append(f"Standards that were not quantified, and so not used: {names}.")
        if self.calibrator:
            notes += [
                f"{name} has no copy numbers: no calibrator was quantified for it."
                for name, assay in assays.items()
                if not assay.calibration
            ]
        return notes


def known_amounts(wells: pd.DataFrame, standards: Any, calibrator: Any, per_copy: Any) -> Known:
    """Check the options of `quantify` that state amounts."""
    if calibrator is not None and per_copy is not None:
        raise OptionError("Give a calibrator or fluorescence_per_copy, but not both.")
    if calibrator is not None and not hasattr(calibrator, "items"):
        raise OptionError('Give the calibrator with its copies, as in {"standard": 1500}.')
    if per_copy is not None:
        _check_positive("fluorescence_per_copy", per_copy)
    copies = {} if calibrator is None else _by_name(wells, calibrator, "copies")
    return Known(_standards(wells, standards), copies, per_copy)


def _standards(wells: pd.DataFrame, standards: Any) -> Floats:
    if standards is None:
        return np.full(len(wells), np.nan)
    if isinstance(standards, str) and standards == FROM_FILE:
        amounts = stated_amounts(wells)
        if not (amounts > 0).any():
            raise DataError(
                "The file states no amounts of standards. Give them by sample or well, or in a "
                "column of the wells table called amount."
            )
    elif hasattr(standards, "items"):
        given, samples = _by_name(wells, standards, "amount"), set(wells["sample"])
        by_well = {well_key(name): each for name, each in given.items() if name not in samples}
        amounts = wells["well"].map(well_key).map(by_well).astype(float)
        amounts = amounts.fillna(wells["sample"].map(given).astype(float)).to_numpy()
    else:
        raise OptionError(
            'Give the standards with their amounts, as in {"std1": 1e6, "std2": 1e5}, or '
            f'"{FROM_FILE}" for those that the file states, not {standards!r:.80}.'
        )
    if len(np.unique(amounts[amounts > 0])) < 2:
        raise OptionError(
            "A standard curve needs at least two different amounts. For a single one, give "
            "calibrator= / --calibrator."
        )
    return amounts


def _by_name(wells: pd.DataFrame, amounts: Any, what: str) -> dict[str, float]:
    given = {str(name): each for name, each in amounts.items()}
    for name, value in given.items():
        _check_positive(f"The {what} of {name!r}", value)
    for name in given.keys() - {*wells["sample"], *wells["well"]}:
        check_name(wells, name)
    return given


def _check_positive(what: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise OptionError(f"{what} must be a number above 0, not {value!r}.")


def _counted(assay: Assay, calibration: Reference) -> Assay:
    """Set a scale in molecules, which gives the branching noise. Standards may be in any unit."""
    quantities, efficiency = assay.quantities, min(assay.efficiency, 2)
    # The variance of the log of a Galton-Watson limit is (1 - p) / ((1 + p) N_0).
    branching = (2 - efficiency) / (efficiency * calibration.copies(quantities).clip(min=1))
    unseen = (quantities.unseen - branching).clip(min=0)
    quantities = replace(quantities, own=quantities.own + branching, unseen=unseen)
    return replace(assay, quantities=quantities, calibration=calibration)

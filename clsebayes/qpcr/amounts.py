"""What the user knows of the wells' amounts: standards, a calibrator, or the scale itself."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.errors import DataError, OptionError
from clsebayes.qpcr.pooling import Floats
from clsebayes.qpcr.quantities.assay import Assay
from clsebayes.qpcr.quantities.contrasts import Reference
from clsebayes.qpcr.quantities.standards import StandardCurve
from clsebayes.qpcr.reading.layout import check_name, stated_amounts, well_key
from clsebayes.reporting.text import counted, listed

FROM_FILE = "file"


class Amounts:
    """The checked options of `quantify`. `standards` has an amount for each curve, or NaN."""

    def __init__(self, wells: pd.DataFrame, standards: Any, calibrator: Any, per_copy: Any) -> None:
        if calibrator is not None and per_copy is not None:
            raise OptionError("Give a calibrator or fluorescence_per_copy, but not both.")
        if per_copy is not None:
            _check_positive("fluorescence_per_copy", per_copy)
        self.wells, self.per_copy = wells, per_copy
        self.calibrator = {} if calibrator is None else _by_name(wells, calibrator, "calibrator")
        self.standards = _standards(wells, standards)

    def applied(self, assay: Assay) -> Assay:
        """Return a target's results with the efficiency and the scale that the amounts give."""
        amounts = self.standards[assay.fitted.rows]
        if len(np.unique(amounts[amounts > 0])) > 1:
            curve = StandardCurve(assay.quantities, amounts)
            assay = replace(assay, standard_curve=curve)
            if curve.usable:
                quantities = curve.joined(pd.factorize(assay.samples)[0])
                assay = replace(assay, quantities=quantities, calibration=curve.calibration)
        copies = {assay.group(name): count for name, count in self.calibrator.items()}
        copies.pop((), None)
        if copies:
            # The groups count equally. A lone well's own count is Poisson.
            weight, offset = 1 / len(copies), float(np.log(list(copies.values())).mean())
            lone = weight**2 * sum(1 / count for group, count in copies.items() if len(group) == 1)
            return _counted(assay, Reference(dict.fromkeys(copies, weight), offset, lone))
        if self.per_copy is not None:
            return _counted(assay, Reference(offset=-np.log(self.per_copy)))
        return assay

    def notes(self, assays: dict[str, Assay]) -> Iterator[str]:
        """Yield which amounts went unused, and which targets go without."""
        wells, given = self.wells, self.standards > 0
        if not given.any() and (stated := int((wells["amount"] > 0).sum())):
            yield (
                f"The file states amounts for {counted(stated, 'standard well')}, which were not "
                f'used. To use them, give standards="{FROM_FILE}" / --standards {FROM_FILE}.'
            )
        if given.any() and (bare := [name for name, x in assays.items() if not x.standard_curve]):
            yield (
                f"No standard curve for {listed(bare)}: fewer than two amounts of standard were "
                "quantified."
            )
        lost = given & (wells["listed"] & ~wells["omitted"]).to_numpy(bool)
        for assay in assays.values():
            lost[assay.fitted.rows] = False
        if names := listed(wells["well"][lost].unique().tolist()):
            yield f"Standards that were not quantified, and so not used: {names}."
        for name, assay in assays.items():
            if self.calibrator and not assay.calibration:
                yield f"{name} has no copy numbers: no calibrator was quantified for it."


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
    else:
        given, samples = _by_name(wells, standards, "standards"), set(wells["sample"])
        by_well = {well_key(name): amount for name, amount in given.items() if name not in samples}
        amounts = wells["well"].map(well_key).map(by_well).astype(float)
        amounts = amounts.fillna(wells["sample"].map(given).astype(float)).to_numpy()
    if len(np.unique(amounts[amounts > 0])) < 2:
        raise OptionError(
            "A standard curve needs at least two different amounts. For a single one, give "
            "calibrator= / --calibrator."
        )
    return amounts


def _by_name(wells: pd.DataFrame, amounts: Any, option: str) -> dict[str, float]:
    if not hasattr(amounts, "items"):
        raise OptionError(
            f'{option}= takes samples or wells with their amounts, as in {{"std1": 1500}}, and not '
            f"{amounts!r:.80}."
        )
    given = {str(name): amount for name, amount in amounts.items()}
    for name, amount in given.items():
        _check_positive(f"The amount of {name!r}", amount)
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

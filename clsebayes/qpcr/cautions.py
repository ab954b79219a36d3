"""What a reader must know of a target's results, and of what the intervals hold."""

from collections.abc import Collection, Iterator

import numpy as np

from clsebayes.qpcr.quantities.assay import Assay
from clsebayes.qpcr.quantities.uncertainty import EFFICIENCY_ERROR

_ONE_WELL = (
    "A single well's interval leaves out pipetting and the sampling of molecules: "
    "compare samples through replicates."
)
_LONE_STANDARDS = (
    "The standards have no replicates, so a single well's interval leaves out pipetting that is "
    "worse than usual: compare samples through replicates."
)


def well_note(assay: Assay) -> str:
    """Return what a well's interval leaves out. Replicates of standards fill that gap."""
    if not assay.standardised:
        return _ONE_WELL
    return "" if assay.quantities.unseen_freedom else _LONE_STANDARDS


def interval_notes(assays: Collection[Assay], efficiency_error: float) -> Iterator[str]:
    """Yield what the plate's intervals allow for, and what they do not."""
    yield from dict.fromkeys(filter(None, map(well_note, assays)))
    if not all(assay.standardised for assay in assays):
        usual = efficiency_error == EFFICIENCY_ERROR
        source = "as in dilution series on five instruments" if usual else "as was set"
        yield (
            "Without standards, intervals allow the early cycles' efficiency to differ from the "
            f"curves' by a standard deviation of {efficiency_error:g}, {source}. That matters "
            "little in a twofold ratio, and much in a large one or in f0 itself."
        )


def target_cautions(assay: Assay) -> Iterator[str]:
    """Yield the reasons to doubt a target's results."""
    if assay.standard_curve:
        yield from assay.standard_curve.cautions()
    if assay.efficiency < 1.7:
        yield "The efficiency is low. Check for inhibitors, and the baselines in the plot."
    if np.log(assay.fitted.alignment.scale).std() > 0.3:
        yield "The wells differ widely in shape or height. Check that they hold one assay."
    if not assay.standardised:
        yield from _of_the_law(assay)
    elif assay.efficiency > 2.1:
        yield "The efficiency is above 2. Check the dilutions, and the top one for inhibitors."


def _of_the_law(assay: Assay) -> Iterator[str]:
    if assay.fitted.law.name == "M1":
        yield "M1 assumes an efficiency of 2."
    elif assay.efficiency > 1.999:
        yield (
            "The efficiency is at its limit of 2. Probes that are cleaved can make growth look "
            "faster than it is, so check it against a dilution series."
        )
    if assay.quantities.efficiency_variance[0, 0] > 0.1**2:
        yield "The efficiency is poorly determined: the curves are few, noisy or unlike the law."
    if better := assay.better_law:
        yield f"The law {better} fits better, and the intervals reach to what it would give."

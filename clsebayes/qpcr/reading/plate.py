"""A plate's curves and labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from clsebayes import limits
from clsebayes.errors import DataError, LimitError
from clsebayes.qpcr.curves.screening import FEWEST_CYCLES
from clsebayes.qpcr.pooling import Floats
from clsebayes.reporting.text import counted

LABELS = ("well", "target", "sample", "dye", "run")


@dataclass(frozen=True, eq=False)
class Plate:
    """Amplification curves, ready for `quantify`.

    Attributes
    ----------
    cycles
        Consecutive cycle numbers. The starting quantity belongs to cycle 0.
    readings
        The fluorescence on (curve, cycle), with NaN for a missing reading.
    wells
        A row a curve: well, target, sample, dye and run ("" where not given), omitted, and
        the amount that the file states for a standard (NaN for any other well). RDML adds its unit.
    notes
        Sentences on how the curves were read.
    paths
        The files that were read, which no output may replace.
    """

    cycles: Floats
    readings: Floats
    wells: pd.DataFrame
    notes: tuple[str, ...] = ()
    paths: tuple[Path, ...] = ()

    def __repr__(self) -> str:
        return f"<Plate: {len(self.wells)} curves, {len(self.cycles)} cycles>"


def only_cq(evidence: str) -> DataError:
    """Return the explanation for a file that holds results and no curves."""
    return DataError(
        f"{evidence}, so it holds Cq values only. A Cq is one point of a curve: it gives neither "
        "the efficiency nor the starting quantity. Export the fluorescence of every cycle, which "
        "instruments call amplification data or amplification results, or export RDML."
    )


def plate_from_readings(
    labels: pd.DataFrame, cycles: Floats, values: Floats, notes: Sequence[str]
) -> Plate:
    """Gather single readings into curves, one for each distinct row of `labels`."""
    given = [name for name in LABELS if name in labels]
    curve = labels.groupby(given, sort=False).ngroup().to_numpy()
    twice = pd.DataFrame({"curve": curve, "cycle": cycles}).duplicated().to_numpy()
    if (twice := twice & np.isfinite(cycles)).any():
        row = int(twice.argmax())
        raise DataError(
            f"Well {labels['well'].iloc[row]!r} has two readings for cycle {cycles[row]:g}. "
            "Tell them apart with a column called target, dye or run."
        )
    distinct, position = np.unique(cycles, return_inverse=True)
    _, first = np.unique(curve, return_index=True)
    _check_size(len(first), len(distinct))
    readings = np.full((len(first), len(distinct)), np.nan)
    readings[curve, position] = values
    return build_plate(distinct, readings, labels.iloc[first], notes)


def build_plate(
    cycles: Floats, readings: Floats, labels: pd.DataFrame, notes: Sequence[str]
) -> Plate:
    """Check the cycles, put them in order, and fill in the labels that are not given."""
    used = np.isfinite(cycles) | np.isfinite(readings).any(axis=0)
    cycles, readings = cycles[used], readings[:, used]
    odd = ~np.isfinite(cycles) | (cycles < 0) | (np.abs(cycles - cycles.round()) > 0.01)
    if odd.any():
        raise DataError(f"Each cycle must be a whole number from 0, but one is {cycles[odd][0]:g}.")
    distinct, counts = np.unique(cycles.round(), return_counts=True)
    if (counts > 1).any():
        raise DataError(
            f"Cycle {distinct[counts > 1][0]:g} has more than one row. Give one run at a time, "
            "or a long table with the columns run, well, cycle and fluorescence."
        )
    if len(distinct) < FEWEST_CYCLES:
        raise DataError(
            f"The data have {counted(len(distinct), 'cycle')}, and a curve needs at least "
            f"{FEWEST_CYCLES}. Give a row for each cycle and a column for each well."
        )
    _check_size(len(readings), distinct[-1])
    whole = np.arange(distinct[0], distinct[-1] + 1)
    full = np.full((len(readings), len(whole)), np.nan)
    places = (cycles.round() - whole[0]).astype(int)
    full[:, places] = np.where(np.isinf(readings), np.nan, readings)
    blanks = dict.fromkeys(LABELS, "") | {"omitted": False, "amount": np.nan}
    wells = labels.assign(**{name: blank for name, blank in blanks.items() if name not in labels})
    order = [*blanks, *wells.columns.drop(list(blanks))]
    return Plate(whole, full, wells[order].reset_index(drop=True), tuple(notes))


def _check_size(curves: int, cycles: float) -> None:
    if cycles > limits.QPCR_CYCLES:
        raise LimitError(
            f"The curves run to cycle {cycles:,.0f}, past the limit of {limits.QPCR_CYCLES}. "
            "Check that the table holds amplification curves, with a column called cycle."
        )
    if curves > limits.QPCR_CURVES:
        raise LimitError(
            f"There are {curves:,} curves, past the limit of {limits.QPCR_CURVES:,}. "
            "Give a few plates at a time."
        )

"""A plate's curves and labels: building them from readings, and choosing among their runs."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from clsebayes import limits
from clsebayes.data.files.opening import check_limit
from clsebayes.data.spelling.names import by_name_or_number
from clsebayes.errors import DataError, OptionError, suggestion
from clsebayes.qpcr.curves.screening import FEWEST_CYCLES
from clsebayes.qpcr.pooling import Floats
from clsebayes.reporting.text import counted, listed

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
    keys = [name for name in LABELS if name in labels]
    curve = labels.groupby(keys, sort=False).ngroup().to_numpy()
    twice = pd.MultiIndex.from_arrays([curve, cycles]).duplicated() & np.isfinite(cycles)
    if twice.any():
        raise DataError(
            f"Well {labels['well'][twice].iloc[0]!r} has two readings for cycle "
            f"{cycles[twice][0]:g}. Tell them apart with a column called target, dye or run."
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
        remedy = "Give one run at a time, or a row a reading with a column called run."
        raise DataError(f"Cycle {distinct[counts > 1][0]:g} has more than one row. {remedy}")
    if len(distinct) < FEWEST_CYCLES:
        cycle_count = counted(len(distinct), "cycle")
        raise DataError(f"The data have {cycle_count}, but a curve needs at least {FEWEST_CYCLES}.")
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
    check_limit("The cycle", cycles, limits.QPCR_CYCLES, "Check the column called cycle.")
    check_limit("The number of curves", curves, limits.QPCR_CURVES, "Give a few plates at a time.")


def choose_run(plate: Plate, run: str | int | None, qualify: bool = False) -> Plate:
    """Return one run, or else all, which "all" makes one.

    Wells of several runs are named run/well if their names recur, or else if `qualify`.
    """
    wells, names = plate.wells, list(plate.wells["run"].unique())
    at = None if run is None else by_name_or_number(str(run), names)
    if at is None and run not in (None, "all"):
        raise OptionError(f"There is no run {run!r}. {suggestion(run, filter(None, names))}")
    if len(names) == 1:
        return plate
    if at is not None:
        kept = (wells["run"] == names[at]).to_numpy()
        # Another run may have had more cycles.
        end = np.flatnonzero(np.isfinite(plate.readings[kept]).any(axis=0)).max(initial=9) + 1
        notes = (*plate.notes, f"Of {len(names)} runs, read only {names[at]!r}.")
        return build_plate(plate.cycles[:end], plate.readings[kept, :end], wells[kept], notes)
    if qualify or (wells.groupby("well")["run"].nunique() > 1).any():
        wells = wells.assign(well=wells["run"] + "/" + wells["well"])
    if run == "all":
        wells = wells.assign(run="")
        note = f"The {len(names)} runs were taken to share their units."
    else:
        option = f'run="{names[0]}" / --run {shlex.quote(names[0])}'
        note = f"The curves are of the runs {listed(names)}; {option} reads the first alone."
    return replace(plate, wells=wells, notes=(*plate.notes, note))

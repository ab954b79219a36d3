"""A plate's curves and labels, from a wide or a long table."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clsebayes import limits
from clsebayes.data.spelling.names import require_column, slug
from clsebayes.data.spelling.numerals import as_numbers, holds_numbers
from clsebayes.data.spelling.source import RowNames, show, source_of
from clsebayes.errors import DataError, LimitError
from clsebayes.qpcr.curves.screening import FEWEST_CYCLES
from clsebayes.qpcr.pooling import Floats
from clsebayes.reporting.text import counted

LABELS = ("well", "target", "sample", "dye")
# Column names that instruments and people use, the most telling first.
_NAMES = {
    "cycle": "cycle cycles cycle_number cycle_no cyc zyklus",
    "well": "well_position well well_name well_id position pos curve reaction",
    "target": "target target_name gene detector detector_name assay",
    "sample": "sample sample_name sample_id",
    "dye": "dye reporter channel fluorophore fluor",
    "omitted": "omit omitted exclude excluded",
    "fluorescence": "fluorescence rn rfu fluor fluo signal value drn delta_rn δrn",
    "amount": "amount quantity starting_quantity_sq starting_quantity sq copies",
    "task": "task sample_type content type",
    "cq": "cq ct cp c_t cт crt cq_mean ct_mean",
}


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
        A row a curve: well, target, sample and dye ("" where not given), omitted, and the
        amount that the file states for a standard (NaN for any other well).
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


def column_for(role: str, table: pd.DataFrame) -> Any:
    """Return the column of `table` that goes by a usual name for `role`, or None."""
    found = {slug(name): name for name in reversed(table.columns)}
    return next((found[name] for name in _NAMES[role].split() if name in found), None)


def labels_of(table: pd.DataFrame, value: Hashable = None) -> pd.DataFrame:
    """Return those of well, target, sample, dye, omitted and amount that a table has."""
    labels = pd.DataFrame(index=range(len(table)))
    for role in (*LABELS, "omitted"):
        if (name := column_for(role, table)) is not None and name != value:
            labels[role] = as_text(table[name])
    if "omitted" in labels:
        labels["omitted"] = labels["omitted"].str.casefold().isin(["true", "yes", "y", "x", "1"])
    if (name := column_for("amount", table)) is not None and name != value:
        labels["amount"] = _stated_amounts(table, name)
    return labels


def _stated_amounts(table: pd.DataFrame, name: Hashable) -> Floats:
    """Return the standards' amounts. Beside an unknown, an instrument writes its own estimate."""
    column, origin = table[name], source_of(table)
    if (task := column_for("task", table)) is not None:
        column = column.where([slug(each).startswith(("std", "stand")) for each in table[task]])
    codes, cells = pd.factorize(column.to_numpy(object))

    def amount(cell: Any) -> float:
        # Amounts are used only on request, so a cell that is no number must not stop the reading.
        with suppress(DataError):
            decimal = origin.decimal if origin else None
            return as_numbers(np.array([cell], dtype=object), name, str, decimal)[0]
        return np.nan

    amounts = np.array([*map(amount, cells), np.nan])[codes]
    return np.where(amounts > 0, amounts, np.nan)


def as_text(values: Any) -> list[str]:
    """Return labels as text, with 3.0 as "3" and a missing one as ""."""
    codes, distinct = pd.factorize(np.asarray(values, dtype=object))
    return np.array([*(show(each).strip() for each in distinct), ""], dtype=object)[codes].tolist()


def plate_from_table(table: pd.DataFrame, column: str | None = None) -> Plate:
    """Read a column a well, a row a well, or a row a reading, whose fluorescence is `column`."""
    named = {*_NAMES["cycle"].split(), *_NAMES["well"].split()} & set(map(slug, table.index.names))
    if named or table.index.inferred_type == "string":
        table = table.copy().reset_index(allow_duplicates=True)
    # A header that is mostly cycle numbers reads as a first row of data.
    if (
        len(table)
        and table.shape[1] > FEWEST_CYCLES
        and _steps_by_one(table.iloc[0, -FEWEST_CYCLES:])
    ):
        table = table.iloc[1:].set_axis(as_text(table.iloc[0]), axis=1)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"Two columns are called {twice!r}. Give each well its own name.")
    cycle, well = column_for("cycle", table), column_for("well", table)
    if cycle is not None and (well is not None or column_for("sample", table) is not None):
        return _from_long(table, cycle, column)
    numbered = [name for name in table.columns if show(name).strip().isdecimal()]
    others = table.drop(columns=numbered)
    worded = [name for name in others if not pd.api.types.is_numeric_dtype(others[name])]
    if cycle is None and len(numbered) >= FEWEST_CYCLES and (well is not None or worded):
        labels = labels_of(others)
        if well is None:
            labels["well"] = as_text(others[worded[0]])
        readings = np.column_stack([_numbers(table, name) for name in numbered])
        cycles = np.array([float(show(name)) for name in numbered])
        return build_plate(cycles, readings, labels, ("Each row was read as a well.",))
    if cycle is None and (cq := column_for("cq", table)) is not None:
        raise only_cq(f"The table has a column {cq!r} and no cycles")
    return _from_wide(table, cycle)


def only_cq(evidence: str) -> DataError:
    """Return the explanation for a file that holds results and no curves."""
    return DataError(
        f"{evidence}, so it holds Cq values only. A Cq is one point of a curve: it gives neither "
        "the efficiency nor the starting quantity. Export the fluorescence of every cycle, which "
        "instruments call amplification data or amplification results, or export RDML."
    )


def _from_wide(table: pd.DataFrame, cycle: Any) -> Plate:
    notes = []
    if (
        cycle is None
        and table.shape[1] > 1
        and _steps_by_one(table.iloc[:, 0])
        and table.iloc[0, 0] in (0, 1)
    ):
        cycle = table.columns[0]
        notes.append(f"The column {cycle!r} was read as the cycle.")
    if cycle is not None:
        cycles = _numbers(table, cycle)
    elif any(slug(name).startswith("temp") for name in table.columns):
        raise DataError(
            "The table has a temperature and no cycle, as a melting curve does. "
            "Give the amplification data, with a column called cycle."
        )
    elif pd.api.types.is_numeric_dtype(table.index) and len(table) and table.index.min() > 0:
        cycles = table.index.to_numpy(float)
    else:
        cycles = np.arange(1.0, len(table) + 1)
        notes.append("No column is called cycle, so the rows were read as cycles 1, 2 and so on.")
    # Exports pad the table with unnamed columns, and some log the block's state beside the wells.
    spare = [
        name
        for name in table.columns.drop([] if cycle is None else [cycle])
        if slug(name).startswith(("unnamed", "temperature")) or slug(name) in ("", "time", "temp")
    ]
    if used := [repr(name) for name in spare if table[name].notna().any()]:
        notes.append(f"Not read as wells: {', '.join(used)}.")
    names = [name for name in table.columns if name != cycle and name not in spare]
    if not names:
        raise DataError("The table has no column of fluorescence. Give a column for each well.")
    plain = all(dtype.kind in "fiu" for dtype in table.dtypes[names])
    readings = (
        table[names].to_numpy(float, na_value=np.nan).T
        if plain
        else np.array([_numbers(table, name) for name in names])
    )
    return build_plate(cycles, readings, pd.DataFrame({"well": as_text(names)}), notes)


def _steps_by_one(values: pd.Series) -> bool:
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
    return len(numbers) > 1 and numbers[0] % 1 == 0 and bool((np.diff(numbers) == 1).all())


def _from_long(table: pd.DataFrame, cycle: Any, column: str | None) -> Plate:
    if column is not None:
        value = table.columns[require_column(column, list(table.columns), "the fluorescence")]
    else:
        roles = ("well", "target", "sample", "omitted", "cq", "amount")
        named = {column_for(role, table) for role in roles}
        numeric = table.drop(columns=[cycle, *named - {None}]).select_dtypes("number")
        value = column_for("fluorescence", numeric)
        if value is None and numeric.shape[1] == 1:
            value = numeric.columns[0]
        if value is None and (value := column_for("fluorescence", table)) is None:
            choices = ", ".join(map(repr, numeric.columns[:20])) or "none holds numbers"
            raise DataError(
                f"It is unclear which column is the fluorescence ({choices}). "
                "Name it with column= / --column."
            )
    labels = labels_of(table, value)
    if "well" not in labels:
        labels["well"] = labels["sample"]
    note = f"The fluorescence is the column {value!r}."
    return plate_from_readings(labels, _numbers(table, cycle), _numbers(table, value), (note,))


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
            "Tell them apart with a column called target or dye, or give one run at a time."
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
            "or a long table with the columns well, cycle and fluorescence."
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
    return Plate(whole, full, wells[list(blanks)].reset_index(drop=True), tuple(notes))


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


def _numbers(table: pd.DataFrame, name: Hashable) -> Floats:
    column, origin = table[name], source_of(table)
    if column.dtype.kind not in "fiu" and column.notna().any() and not holds_numbers(column):
        raise DataError(
            f"The column {name!r} holds text. A table of curves has the columns cycle and one for "
            "each well, or else well, cycle and fluorescence."
        )
    return as_numbers(column, name, RowNames(table), origin.decimal if origin else None)

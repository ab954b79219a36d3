"""A plate's curves and labels, from a wide or a long table."""

import re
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

LABELS = ("well", "target", "sample", "dye", "run")
# No amplification curve starts so late, and no melting curve at so few degrees.
_LEAST_DEGREES = 30
# A LightCycler names each channel by its wavelengths, as in 483-533.
_FILTERS = re.compile(r"[3-7]\d\d-[4-7]\d\d")
# Column names that instruments and people use, the most telling first.
_NAMES = {
    "cycle": "cycle cycles cycle_number cycle_no cyc zyklus",
    "well": "well_position well well_name well_id position pos samplepos curve reaction",
    "target": "target target_name gene detector detector_name assay",
    "sample": "sample sample_name samplename sample_id",
    "dye": "dye reporter channel fluorophore fluor",
    "omitted": "omit omitted exclude excluded",
    "fluorescence": "fluorescence rn rfu fluor fluo signal value drn delta_rn δrn",
    "amount": "amount quantity starting_quantity_sq starting_quantity sq copies",
    "run": "run run_name run_id plate plate_name plate_id",
    "program": "prog program programme stage_number stage",
    "segment": "seg segment step_number step",
    "temperature": "temp temperature",
    "time": "time",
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
        A row a curve: well, target, sample, dye and run ("" where not given), omitted, and
        the amount that the file states for a standard (NaN for any other well).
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
    """Return those of the `LABELS`, omitted and amount that a table has."""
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
    if len(table) and table.shape[1] > FEWEST_CYCLES and _is_even(table.iloc[0, -FEWEST_CYCLES:]):
        table = table.iloc[1:].set_axis(as_text(table.iloc[0]), axis=1)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"Two columns are called {twice!r}. Give each well its own name.")
    cycle, well = column_for("cycle", table), column_for("well", table)
    if cycle is not None and (well is not None or column_for("sample", table) is not None):
        return _from_long(table, cycle, column)
    numbered = [name for name in table.columns if not np.isnan(_number_in(name))]
    others = table.drop(columns=numbered)
    worded = [name for name in others if not pd.api.types.is_numeric_dtype(others[name])]
    if cycle is None and len(numbered) >= FEWEST_CYCLES and (well is not None or worded):
        labels = labels_of(others)
        if well is None:
            labels["well"] = as_text(others[worded[0]])
        cycles = np.array([_number_in(name) for name in numbered])
        if cycles.min() >= _LEAST_DEGREES:
            raise _melting(f"The columns run from {cycles.min():g} to {cycles.max():g}")
        readings = np.column_stack([_numbers(table, name) for name in numbered])
        return build_plate(cycles, readings, labels, ("Each row was read as a well.",))
    if cycle is None and (cq := column_for("cq", table)) is not None:
        raise only_cq(f"The table has a column {cq!r} and no cycles")
    return _from_wide(table, cycle)


def _number_in(name: Hashable) -> float:
    text = show(name).strip().removesuffix("°C").strip()
    return float(text.replace(",", ".")) if re.fullmatch(r"[0-9]+([.,][0-9]+)?", text) else np.nan


def _melting(evidence: str) -> DataError:
    return DataError(
        f"{evidence}, so these are melting curves, which do not tell the starting quantity. "
        "Export the amplification data, which have the fluorescence of every cycle."
    )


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
        raise _melting("The table has a temperature and no cycle")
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


def _is_even(values: pd.Series) -> bool:
    """Say whether numbers count cycles, or else degrees in tenths or halves."""
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
    steps = np.diff(numbers).round(6)
    degrees = 60 < numbers[-1] <= 100 and 0.1 <= steps.min() == steps.max() <= 1
    return degrees or _steps_by_one(values)


def _steps_by_one(values: pd.Series) -> bool:
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
    return len(numbers) > 1 and numbers[0] % 1 == 0 and bool((np.diff(numbers) == 1).all())


def _from_long(table: pd.DataFrame, cycle: Any, column: str | None) -> Plate:
    table, notes = _cycling_program(table, cycle)
    channels = [name for name in table.columns if _FILTERS.search(show(name))]
    if column is not None or not channels:
        channels = [_fluorescence(table, cycle, column)]
    labels = labels_of(table, channels[0])
    if "well" not in labels:
        labels["well"] = labels["sample"]
    if len(channels) > 1:
        labels = pd.concat([labels.assign(dye=name) for name in channels], ignore_index=True)
    notes.append(f"The fluorescence is the column {' and '.join(map(repr, channels))}.")
    values = np.concatenate([_numbers(table, name) for name in channels])
    return plate_from_readings(
        labels, np.tile(_numbers(table, cycle), len(channels)), values, notes
    )


def _fluorescence(table: pd.DataFrame, cycle: Any, column: str | None) -> Any:
    if column is not None:
        return table.columns[require_column(column, list(table.columns), "the fluorescence")]
    named = {column_for(role, table) for role in _NAMES.keys() - {"fluorescence", "dye"}}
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
    return value


def _cycling_program(table: pd.DataFrame, cycle: Any) -> tuple[pd.DataFrame, list[str]]:
    """Keep the readings of the amplification, where a melt or another program has some too."""
    keys = [x for role in ("program", "segment") if (x := column_for(role, table)) is not None]
    parts = [part for _, part in table.groupby(keys, sort=False, dropna=False)] if keys else [table]
    degrees = column_for("temperature", table)

    def melts(part: pd.DataFrame) -> bool:
        if degrees is None or part[degrees].dtype.kind not in "if":
            return False
        # A melt is read at ever higher temperatures, and cycles all at one, or at falling ones.
        heat = part[degrees].dropna().to_numpy()
        return len(heat) > 1 and heat[-1] - heat[0] > 10

    cycling = [part for part in parts if not melts(part)]
    if not cycling:
        raise _melting(f"The temperature in {degrees!r} climbs from reading to reading")
    counts = [part[cycle].nunique() for part in cycling]
    chosen = cycling[int(np.argmax(counts))]
    if len(cycling) > 1 and sum(counts) == (joined := pd.concat(cycling))[cycle].nunique():
        chosen = joined
    if len(chosen) == len(table) or chosen[cycle].nunique() < FEWEST_CYCLES:
        return table, []
    where = ", ".join(f"{key} {show(chosen[key].iloc[0])}" for key in keys)
    left = counted(len(table) - len(chosen), "reading")
    return chosen, [f"Read the cycles of {where}, and left out {left} of other programs."]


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

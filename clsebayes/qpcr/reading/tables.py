"""Curves and labels from a table with a column a well, a row a well or a row a reading."""

import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from itertools import takewhile

import numpy as np
import pandas as pd

from clsebayes.data.spelling.names import require_column, slug
from clsebayes.data.spelling.numerals import as_numbers, holds_numbers
from clsebayes.data.spelling.source import RowNames, as_written, show, source_of
from clsebayes.errors import DataError
from clsebayes.qpcr.curves.screening import FEWEST_CYCLES
from clsebayes.qpcr.pooling import Floats
from clsebayes.qpcr.reading.plate import LABELS, Plate, build_plate, only_cq, plate_from_readings
from clsebayes.reporting.text import counted, listed

# No amplification curve starts so late, and no melting curve at so few degrees.
_LEAST_DEGREES = 30
# A LightCycler names each channel by its wavelengths, as in 483-533.
_FILTERS = re.compile(r"[3-7]\d\d-[4-7]\d\d")
_NUMBERED = re.compile(r"(?:cycle|x)?[ _.]?([0-9]+(?:[.,][0-9]+)?) ?(?:°C)?", re.IGNORECASE)
_UNNAMED = re.compile(r"column\d+|unnamed_\d+")
# Exports pad the table with unnamed columns, and some log the block's state beside the wells.
_SPARE = re.compile(r"|unnamed.*|temperature.*|temp|time")
# A Rotor-Gene heads its samples with the page of the sample sheet.
_SAMPLE = re.compile(r"name|page_\d+")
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


def column_for(role: str, columns: Iterable[Hashable]) -> Hashable:
    """Return the one of `columns` that goes by a usual name for `role`, or None."""
    names = {slug(name): name for name in reversed(list(columns))}
    return next((names[name] for name in _NAMES[role].split() if name in names), None)


def labels_of(table: pd.DataFrame, value: Hashable = None) -> pd.DataFrame:
    """Return those of the `LABELS`, omitted and amount that a table has."""
    labels = pd.DataFrame(index=range(len(table)))
    for role in (*LABELS, "omitted"):
        if (name := column_for(role, table)) is not None and name != value:
            labels[role] = text_of(table, name)
    if "omitted" in labels:
        labels["omitted"] = labels["omitted"].str.casefold().isin(["true", "yes", "y", "x", "1"])
    if (name := column_for("amount", table)) is not None and name != value:
        column, amounts = table[name].astype(object), {}
        if (task := column_for("task", table)) is not None:
            # Beside an unknown, an instrument writes its own estimate.
            column = column.where([slug(kind).startswith(("std", "stand")) for kind in table[task]])
        for cell in column.dropna().unique():
            # Amounts are used only on request, so one that is no number must not stop the reading.
            with suppress(DataError):
                amounts[cell] = as_numbers(np.array([cell], object), name, str, _decimal(table))[0]
        stated = column.map(amounts).to_numpy(float)
        labels["amount"] = np.where(stated > 0, stated, np.nan)
    return labels


def text_of(table: pd.DataFrame, name: Hashable) -> list[str]:
    """Return a column of labels as its file spelt them, with "" for a missing one."""
    column = table.loc[:, table.columns == name].iloc[:, 0]
    codes, labels = pd.factorize(np.asarray(as_written(table, pd.Index(column)), dtype=object))
    return np.array([*(show(label).strip() for label in labels), ""], dtype=object)[codes].tolist()


def plate_from_table(table: pd.DataFrame, column: str | None = None) -> Plate:
    """Read a column a well, a row a well, or a row a reading, whose fluorescence is `column`."""
    named = {*_NAMES["cycle"].split(), *_NAMES["well"].split()} & set(map(slug, table.index.names))
    if named or table.index.inferred_type == "string":
        table = table.copy().reset_index(allow_duplicates=True)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"Two columns are called {twice!r}. Give each well its own name.")
    cycle, well = column_for("cycle", table), column_for("well", table)
    if cycle is not None and (well is not None or column_for("sample", table) is not None):
        return _from_long(table, cycle, column)
    if cycle is None and (plate := _from_rows(table, well)) is not None:
        return plate
    if cycle is None and (cq := column_for("cq", table)) is not None:
        raise only_cq(f"The table has a column {cq!r} and no cycles")
    return _from_wide(table, cycle)


def _from_rows(table: pd.DataFrame, well: Hashable) -> Plate | None:
    """Read a row a well, whose readings stand under their cycles or under no names at all."""
    worded = [name for name, column in table.items() if _is_text(column)]
    keys = [*(name for name in table if slug(name) in ("id", "no", "tube", "sample")), *worded]
    if well is None and not keys:
        return None
    note = "Each row was read as a well."
    unworded = table.columns.drop(worded)
    numbered = {name: _NUMBERED.fullmatch(show(name).strip()) for name in unworded}
    cycles = {name: float(x[1].replace(",", ".")) for name, x in numbered.items() if x}
    if len(cycles) < FEWEST_CYCLES:
        unnamed = {name for name in unworded if _UNNAMED.fullmatch(slug(name))}
        last = list(takewhile(lambda name: name in unnamed, table.columns[::-1]))
        cycles = {name: at + 1.0 for at, name in enumerate(reversed(last))}
        note = "Each row was read as a well, and its readings as cycles 1, 2 and so on."
    if len(cycles) < FEWEST_CYCLES:
        return None
    if (first := min(cycles.values())) >= _LEAST_DEGREES:
        raise _melting(f"The columns run from {first:g} to {max(cycles.values()):g}")
    others = table.drop(columns=list(cycles))
    labels = labels_of(others)
    if well is None:
        # Replicates share a name, but not the number of their tube.
        well = next((name for name in [*keys, *others] if table[name].is_unique), keys[0])
        labels["well"] = text_of(table, well)
    names = [x for x in others.columns.drop(well) if _SAMPLE.fullmatch(slug(x))]
    if "sample" not in labels and names:
        labels["sample"] = text_of(table, names[0])
    return build_plate(np.array([*cycles.values()]), _readings(table, [*cycles]), labels, [note])


def _melting(evidence: str) -> DataError:
    return DataError(f"{evidence}, so these are melting curves. Export the amplification data.")


def _from_wide(table: pd.DataFrame, cycle: Hashable) -> Plate:
    notes = []
    counts = [list(range(start, start + len(table))) for start in (0, 1)]
    if cycle is None and table.shape[1] > 1 and table.iloc[:, 0].dropna().tolist() in counts:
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
    spare = [name for name in table if name != cycle and _SPARE.fullmatch(slug(name))]
    if used := [repr(name) for name in spare if table[name].notna().any()]:
        notes.append(f"Not read as wells: {', '.join(used)}.")
    names = [name for name in table.columns if name != cycle and name not in spare]
    if not names:
        raise DataError("The table has no column of fluorescence. Give a column for each well.")
    wells = pd.DataFrame({"well": [show(name).strip() for name in names]})
    return build_plate(cycles, _readings(table, names).T, wells, notes)


def _from_long(table: pd.DataFrame, cycle: Hashable, column: str | None) -> Plate:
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
    cycles = np.tile(_numbers(table, cycle), len(channels))
    return plate_from_readings(labels, cycles, _readings(table, channels).T.ravel(), notes)


def _fluorescence(table: pd.DataFrame, cycle: Hashable, column: str | None) -> Hashable:
    if column is not None:
        return table.columns[require_column(column, list(table.columns), "the fluorescence")]
    named = {column_for(role, table) for role in _NAMES.keys() - {"fluorescence", "dye"}}
    numeric = table.drop(columns=[cycle, *named - {None}]).select_dtypes("number")
    value = column_for("fluorescence", numeric)
    if value is None and numeric.shape[1] == 1:
        value = numeric.columns[0]
    if value is None and (value := column_for("fluorescence", table)) is None:
        choices = listed([repr(name) for name in numeric.columns], 20) or "none holds numbers"
        raise DataError(f"Name the column of the fluorescence with column= / --column ({choices}).")
    return value


def _cycling_program(table: pd.DataFrame, cycle: Hashable) -> tuple[pd.DataFrame, list[str]]:
    """Keep the readings of the amplification, where a melt or another program has some too."""
    keys = [x for role in ("program", "segment") if (x := column_for(role, table)) is not None]
    parts = [part for _, part in table.groupby(keys, sort=False, dropna=False)] if keys else [table]
    cycling, degrees = parts, column_for("temperature", table)
    if degrees is not None and table[degrees].dtype.kind in "if":
        # A melt is read at ever higher temperatures, and cycles all at one, or at falling ones.
        cycling = [part for part in parts if np.diff(part[degrees].dropna()).sum() <= 10]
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


def _is_text(column: pd.Series) -> bool:
    return column.notna().any() and not holds_numbers(column)


def _decimal(table: pd.DataFrame) -> str | None:
    return getattr(source_of(table), "decimal", None)


def _numbers(table: pd.DataFrame, name: Hashable) -> Floats:
    if _is_text(table[name]):
        layouts = "the columns cycle and one for each well, or else well, cycle and fluorescence"
        raise DataError(f"The column {name!r} holds text. A table of curves has {layouts}.")
    return as_numbers(table[name], name, RowNames(table), _decimal(table))


def _readings(table: pd.DataFrame, names: list[Hashable]) -> Floats:
    if all(dtype.kind in "fiu" for dtype in table.dtypes[names]):
        return table[names].to_numpy(float, na_value=np.nan)
    return np.column_stack([_numbers(table, name) for name in names])

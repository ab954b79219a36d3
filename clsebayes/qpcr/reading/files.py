"""Curves and wells tables from files: which tables hold the curves, and which label the wells."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.data.files.blocks import ALL, Table, choose, offer, tables
from clsebayes.data.files.cells import Options
from clsebayes.data.files.opening import members, name_of, read_bytes
from clsebayes.data.files.reading import File, within_memory
from clsebayes.data.spelling.names import find_column
from clsebayes.errors import DataError, OptionError
from clsebayes.qpcr.reading.layout import well_key
from clsebayes.qpcr.reading.plate import Plate, build_plate, choose_run
from clsebayes.qpcr.reading.rdml import plate_from_rdml, rdml_document
from clsebayes.qpcr.reading.tables import column_for, labels_of, plate_from_table, text_of

# These sheets are long, and never hold labels that the others lack.
_READINGS = re.compile(r"amplif|melt|raw|multicomp", re.IGNORECASE)
# The instruments' own files: the software that opens each, and what to export from it.
_APPLIED = "QuantStudio, StepOne or 7500", "Sample Setup and Amplification Data, as xlsx or text"
_BIO_RAD = "CFX", "RDML, or the Quantification Amplification Results as CSV"
_OWN_FORMATS = {".eds": _APPLIED, ".sds": _APPLIED, ".pcrd": _BIO_RAD, ".zpcr": _BIO_RAD}
_OWN_FORMATS[".ixo"] = "LightCycler 480", "the experiment as a text file"
_OWN_FORMATS[".rex"] = "Rotor-Gene Q", "RDML, or the raw fluorescence of each cycle"


def read_curves(
    source: Any,
    *,
    sheet: str | int | None = None,
    column: str | None = None,
    run: str | int | None = None,
    **options: Any,
) -> Plate:
    """Return amplification curves with the labels that come with them, for `quantify`.

    Parameters
    ----------
    source
        An RDML file, any file that `read_table` takes, a DataFrame, or an array on (cycle, well).
        A table has a column a well, a row a well, or a row a reading with the columns well and
        cycle. Other sheets or sections of the file may name the wells' samples and targets.
    sheet
        A workbook's sheet. By default the one named for amplification, or the only one of curves.
    column
        The fluorescence in a table with a row a reading, where its name is not a usual one.
    run
        One of several runs, by name or by number from 1. By default each keeps its own scale,
        unless their curves agree in height. "all" states that they share their units.
    **options
        For `read_table`, such as ``decimal=","`` or ``table=2``.

    Examples
    --------
    >>> import pandas as pd
    >>> import clsebayes as cb
    >>> table = pd.DataFrame({"Cycle": range(1, 41)})
    >>> table["A1"] = 1 / (1 + 1.9 ** (25 - table["Cycle"]))
    >>> table["A2"] = 1 / (1 + 1.9 ** (28 - table["Cycle"]))
    >>> cb.qpcr.read_curves(table)
    <Plate: 2 curves, 40 cycles>
    """
    if isinstance(source, pd.DataFrame | pd.Series | np.ndarray | list | dict):
        if unused := [*["sheet"] * (sheet is not None), *options]:
            raise OptionError(f"{unused[0]}= is for reading a file, but the curves are a table.")
        return choose_run(plate_from_table(_as_frame(source, "curves"), column), run)
    name, content = name_of(source), b""
    table, header = options.pop("table", None), options.pop("header", None)
    try:
        with within_memory(name):
            content = read_bytes(source)
            if (document := rdml_document(content)) is not None:
                plate = plate_from_rdml(document, name)
            else:
                file = File(content, name, Options(**options), sheet)
                candidates = _candidates(file, sheet, table, header)
                plate = _labelled(_curves(file, candidates, column, table == ALL), file)
    except DataError:
        eds = any(x.at.startswith(("apldbio/", "setup/plate_setup")) for x in members(content))
        own = _APPLIED if eds else _OWN_FORMATS.get(Path(name).suffix.casefold())
        if own is None or not (content or os.path.isfile(name)):
            raise
        remedy = f"Open it in the {own[0]} software, and export {own[1]}."
        raise DataError(f"{name} is an instrument's own file. {remedy}") from None
    return replace(choose_run(plate, run, qualify=document is not None), paths=_paths(source))


def read_wells(source: Any) -> tuple[pd.DataFrame | None, tuple[Path, ...]]:
    """Return the wells table, if there is one, and the file that it came from."""
    if source is None:
        return None, ()
    if isinstance(source, pd.DataFrame | list | dict):
        return _as_frame(source, "wells table"), ()
    file = File(read_bytes(source), name_of(source), Options())
    layouts = _layouts(file, file.sheets) or [choose(file.blocks(1 if file.book else None))]
    if len(layouts) > 1 and "setup" not in _title(layouts[0]):
        places = " and ".join(str(table[0]) for table in layouts[:5])
        raise DataError(f"In {file.name}, {places} label wells. Save one as a file of its own.")
    return file.read(layouts[0]), _paths(source)


def _as_frame(source: Any, what: str) -> pd.DataFrame:
    try:
        return pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise OptionError(f"The {what} cannot be made into a DataFrame: {error}.") from None


def _paths(source: Any) -> tuple[Path, ...]:
    named = isinstance(source, str | os.PathLike) and os.fspath(source) != "-"
    return (Path(source).expanduser().resolve(),) if named else ()


def _candidates(
    file: File, sheet: str | int | None, table: str | int | None, header: int | None
) -> list[Table]:
    """Return the tables that the user chose, or that are named for amplification, or else all."""
    if sheet is not None or len(file.sheets) == 1:
        sheets = [file.blocks(sheet, header)[0].page.sheet]
    else:
        sheets = [name for name in file.sheets if "amplif" in name.casefold()] or file.sheets
    candidates = list(_tables(file, sheets, header))
    if table is not None or header:
        candidates = [choose(blocks, table, bool(header)) for blocks in file.opened.values()]
    return [candidate for candidate in candidates if "amplif" in _title(candidate)] or candidates


def _title(table: Table) -> str:
    return f"{table[0].page.sheet} {table[0].title}".casefold()


def _has(table: Table, *roles: str) -> bool:
    return any(column_for(role, table[0].heading.names) is not None for role in roles)


def _tables(file: File, sheets: Sequence[str], header: int | None = None) -> Iterator[Table]:
    for name in sheets:
        with suppress(DataError):
            yield from tables(file.blocks(name or None, header))


def _curves(file: File, candidates: list[Table], column: str | None, titled: bool) -> Plate:
    plates, failures = [], []
    # The likeliest table comes first, as its fault is the one to report.
    waiting = sorted(candidates, key=lambda x: (not _has(x, "cycle"), not _has(x, "cq")))
    for table in waiting:
        try:
            frame = file.read(table, titled)
            plate = plate_from_table(_as_runs(frame) if titled else frame, column)
            notes = (*frame.attrs["source"].notes, *plate.notes)
            plates.append((replace(plate, notes=notes), table))
        except DataError as error:
            failures.append((error, table))
            # Runs that were pasted one under another repeat their header too.
            waiting += [[block] for block in table if len(table) > 1]
    if len(candidates) == 1 and len(plates) < 2 and failures:
        raise failures[0][0]
    if not plates:
        why = f" In {failures[0][1][0]}: {failures[0][0]}" if failures else ""
        raise DataError(f"No table of {file.name} holds curves.{why}")
    plates = [(plate, table) for plate, table in plates if _has(table, "cycle")] or plates
    first = plates[0][1][0]
    for fault, (block, *others) in failures:
        # A table in the very layout of the curves is not one to pass over.
        alike = (block.page, block.heading.width) == (first.page, first.heading.width)
        if alike and block.heading.names == first.heading.names and not others:
            raise DataError(f"In {block}: {fault}")
    return plates[0][0] if len(plates) == 1 else _as_targets(plates, file)


def _as_targets(plates: list[tuple[Plate, Table]], file: File) -> Plate:
    """Return tables with a row a well as one plate, if only their titles can name their targets."""
    titles = [table[0].title for _, table in plates]
    if len(set(titles) - {""}) < len(plates) or any(
        len(plate.wells) != sum(len(block.rows) for block in table) or plate.wells["target"].any()
        for plate, table in plates
    ):
        offers = offer([table[0] for _, table in plates])
        sheet = " Name its sheet with sheet= / --sheet." if len(file.sheets) > 1 else ""
        raise DataError(f"Several tables of {file.name} could hold the curves: {offers}.{sheet}")
    curves = pd.concat(pd.DataFrame(plate.readings, columns=plate.cycles) for plate, _ in plates)
    wells = pd.concat(plate.wells.assign(target=table[0].title) for plate, table in plates)
    note = (
        f"Each of the tables {', '.join(map(repr, titles[:10]))} was read as a target. "
        f'table= / --table reads one alone, and table="{ALL}" / --table {ALL} reads them as runs.'
    )
    notes = (note, plates[0][0].notes[-1])
    return build_plate(curves.columns.to_numpy(), curves.to_numpy(), wells, notes)


def _as_runs(table: pd.DataFrame) -> pd.DataFrame:
    """Return joined tables with their titles as runs, and a row a reading if it was a cycle."""
    table, cycle = table.rename(columns={"table": "run"}), column_for("cycle", table)
    if cycle is None or column_for("well", table) is not None:
        return table
    return table.melt(["run", cycle], var_name="well", value_name="fluorescence")


def _layouts(file: File, sheets: Sequence[str]) -> list[Table]:
    """Return the tables that label wells. A setup holds what was stated, so it comes first."""
    by_well = [x for x in _tables(file, sheets) if _has(x, "well") and not _has(x, "cycle")]
    layouts = [table for table in by_well if _has(table, "sample", "target", "amount")]
    return sorted(layouts, key=lambda table: "setup" not in _title(table))


def _labelled(plate: Plate, file: File) -> Plate:
    sheets = [name for name in file.sheets if name in file.opened or not _READINGS.search(name)]
    sources = []
    for table in _layouts(file, sheets):
        with suppress(DataError):
            sources.append((_labels_for(plate.wells, file.read(table)), table))
    wells, notes = plate.wells.copy(), []
    for name in ("sample", "target", "position", "amount", "omitted"):
        given = {table[0]: labels[name] for labels, table in sources if name in labels}
        if not given:
            continue
        stated = pd.concat(given.values(), axis=1)
        first = reduce(pd.Series.combine_first, [x.astype(object) for x in given.values()])
        if name == "amount":
            wells[name] = wells[name].fillna(first.astype(float))
        elif name == "omitted":
            wells[name] |= stated.eq(True).any(axis=1)
        elif name == "position":
            wells = wells.assign(number=wells["well"], well=first.fillna(wells["well"]))
        elif (bare := (wells[name] == "") & first.notna()).any():
            setups = sum("setup" in _title([block]) for block in given)
            if setups != 1 and (stated.nunique(axis=1) > 1).any():
                places = " and ".join(map(str, given))
                notes.append(f"No {name} names were taken, as {places} give different ones.")
            else:
                wells[name] = wells[name].mask(bare, first)
                notes.append(f"The {name} names are those of {next(iter(given))}.")
    return replace(plate, wells=wells, notes=(*plate.notes, *notes))


def _labels_for(wells: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Return what a table says of each curve, with NaN where it says nothing or several things."""
    given = labels_of(table).drop(columns="run", errors="ignore")
    if column_for("task", table) is None:
        given = given.drop(columns="amount", errors="ignore")
    own, at = wells["well"].map(well_key), find_column("well", list(table.columns))
    if at is not None and not own.isin(given["well"].map(well_key)).any():
        # The curves number their wells, and this table has both the numbers and the positions.
        given = given.assign(position=given["well"], well=text_of(table, table.columns[at]))
    given["well"] = given["well"].map(well_key)
    keys = ["well", *[x for x in ("target", "dye") if x in given and wells[x].any()][:1]]
    stated = given.drop(columns=keys).replace("", np.nan)

    def by(keys: list[str]) -> pd.DataFrame:
        groups = stated.groupby([given[key] for key in keys])
        agreed = groups.first().where(groups.nunique() == 1).reset_index()
        return wells.assign(well=own)[keys].merge(agreed, how="left", on=keys).drop(columns=keys)

    # A well's position and sample hold for all of its targets.
    labels, whole = by(keys), by(["well"])
    shared = labels.columns.intersection(["position", "sample"])
    return labels.assign(**{x: whole[x].where(labels[x].isna(), labels[x]) for x in shared})

"""An instrument's export: which of its tables hold the curves, and which label the wells."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from clsebayes.data.files.choice import ALL, Table, choose, tables
from clsebayes.data.files.reading import File
from clsebayes.data.spelling.names import find_column
from clsebayes.errors import DataError
from clsebayes.qpcr.reading.layout import well_key
from clsebayes.qpcr.reading.plate import Plate, build_plate
from clsebayes.qpcr.reading.tables import column_for, labels_of, plate_from_table, text_of

# These are long, and never hold labels that the others lack.
_READINGS = re.compile(r"amplif|melt|raw|multicomp", re.IGNORECASE)


def plate_from_export(
    file: File,
    sheet: str | int | None,
    table: str | int | None,
    header: int | None,
    column: str | None,
) -> Plate:
    """Return the curves, with the labels that the other tables give their wells."""
    if sheet is not None or len(file.sheets) == 1:
        sheets = [file.blocks(sheet, header)[0].page.sheet]
    else:
        sheets = [name for name in file.sheets if "amplif" in name.casefold()] or file.sheets
    candidates = list(_tables(file, sheets, header))
    if table is not None or header:
        candidates = [choose(blocks, table, bool(header)) for blocks in file.opened.values()]
    candidates = [x for x in candidates if "amplif" in _title(x)] or candidates
    plate = _curves(file, candidates, column, table == ALL, sheet is None)
    return _labelled(plate, file)


def wells_table(file: File) -> pd.DataFrame:
    """Return the one table that labels wells, or else what `read_table` would."""
    layouts = _layouts(file, file.sheets)
    if len(layouts) > 1 and "setup" not in _title(layouts[0]):
        raise DataError(
            f"In {file.name}, {' and '.join(map(_called, layouts[:5]))} label wells. Save the one "
            "that you mean as a file of its own."
        )
    first = 1 if file.book else None
    return file.read(layouts[0] if layouts else choose(file.blocks(first), None, False))


def _title(table: Table) -> str:
    return f"{table[0].page.sheet} {table[0].title}".casefold()


def _called(table: Table) -> str:
    sheet = table[0].page.sheet
    return f"the table {'on ' * (not table[0].title)}{table[0]}" + f" of {sheet!r}" * bool(sheet)


def _offer(file: File, table: Table) -> str:
    name, number = table[0].page.sheet, table[0].number
    options = [f'sheet="{name}" / --sheet {shlex.quote(name)}'] * bool(name)
    options += [f"table={number} / --table {number}"] * (table != file.opened[name])
    return f"{' with '.join(options)} reads {_called(table)}"


def _has(table: Table, *roles: str) -> bool:
    return any(column_for(role, table[0].names) is not None for role in roles)


def _tables(file: File, sheets: Sequence[str], header: int | None = None) -> Iterator[Table]:
    for name in sheets:
        with suppress(DataError):
            yield from tables(file.blocks(name or None, header))


def _curves(
    file: File, candidates: list[Table], column: str | None, titled: bool, by_default: bool
) -> Plate:
    plates, failures = [], []
    # The likeliest table comes first, as its fault is the one to report.
    waiting = sorted(candidates, key=lambda x: (not _has(x, "cycle"), not _has(x, "cq")))
    for table in waiting:
        try:
            frame = file.read(table, titled, by_default)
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
        why = f" In {_called(failures[0][1])}: {failures[0][0]}" if failures else ""
        raise DataError(f"No table of {file.name} holds curves.{why}")
    plates = [(plate, table) for plate, table in plates if _has(table, "cycle")] or plates
    first = plates[0][1][0]
    for fault, (block, *others) in failures:
        # A table in the very layout of the curves is not one to pass over.
        same = (block.page, block.names, block.heading.width)
        if not others and same == (first.page, first.names, first.heading.width):
            raise DataError(f"In {_called([block])}: {fault}")
    if len(plates) == 1:
        return plates[0][0]
    if (stacked := _as_targets(plates)) is None:
        offers = "; ".join(_offer(file, table) for _, table in plates[:5])
        raise DataError(f"Several tables of {file.name} could hold the curves: {offers}.")
    return stacked


def _as_targets(plates: list[tuple[Plate, Table]]) -> Plate | None:
    """Return tables with a row a well as one plate, if only their titles can name their targets."""
    titles = [table[0].title for _, table in plates]
    if len(set(titles) - {""}) < len(plates) or any(
        len(plate.wells) != sum(len(block.rows) for block in table) or plate.wells["target"].any()
        for plate, table in plates
    ):
        return None
    curves = pd.concat(pd.DataFrame(plate.readings, columns=plate.cycles) for plate, _ in plates)
    wells = pd.concat(plate.wells.assign(target=table[0].title) for plate, table in plates)
    note = (
        f"Each of the tables {', '.join(map(repr, titles[:10]))} was read as a target. "
        f'table= / --table reads one alone, and table="{ALL}" / --table {ALL} reads them as runs.'
    )
    return build_plate(
        curves.columns.to_numpy(), curves.to_numpy(), wells, (note, plates[0][0].notes[-1])
    )


def _as_runs(table: pd.DataFrame) -> pd.DataFrame:
    """Return joined tables with their titles as runs, and a row a reading if it was a cycle."""
    table, cycle = table.rename(columns={"table": "run"}), column_for("cycle", table)
    if cycle is None or column_for("well", table) is not None:
        return table
    return table.melt(["run", cycle], var_name="well", value_name="fluorescence")


def _layouts(file: File, sheets: Sequence[str]) -> list[Table]:
    """Return the tables that label wells. A setup holds what was stated, so it comes first."""
    layouts = [
        table
        for table in _tables(file, sheets)
        if _has(table, "well") and _has(table, "sample", "target", "amount")
        if not _has(table, "cycle")
    ]
    return sorted(layouts, key=lambda table: "setup" not in _title(table))


def _labelled(plate: Plate, file: File) -> Plate:
    sheets = [name for name in file.sheets if name in file.opened or not _READINGS.search(name)]
    sources = []
    for table in _layouts(file, sheets):
        with suppress(DataError):
            sources.append((_labels_for(plate.wells, file.read(table)), table))
    wells, notes = plate.wells.copy(), []
    for name in ("sample", "target", "position", "amount", "omitted"):
        given = [(labels[name], table) for labels, table in sources if name in labels]
        if not given:
            continue
        stated = pd.concat([values for values, _ in given], axis=1)
        first = reduce(pd.Series.combine_first, [values.astype(object) for values, _ in given])
        if name == "amount":
            wells[name] = wells[name].fillna(first.astype(float))
        elif name == "omitted":
            wells[name] |= stated.eq(True).any(axis=1)
        elif name == "position":
            wells = wells.assign(number=wells["well"], well=first.fillna(wells["well"]))
        elif (bare := (wells[name] == "") & first.notna()).any():
            called = " and ".join(_called(table) for _, table in given[:3])
            setups = sum("setup" in _title(table) for _, table in given)
            if setups != 1 and (stated.nunique(axis=1) > 1).any():
                notes.append(f"No {name} names were taken, as {called} give different ones.")
            else:
                wells[name] = wells[name].mask(bare, first)
                notes.append(f"The {name} names are those of {_called(given[0][1])}.")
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

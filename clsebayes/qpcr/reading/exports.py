"""An instrument's export: which of its tables holds the curves, and which label the wells."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from clsebayes.data.files.blocks import Block
from clsebayes.data.files.choice import ALL, choose, tables
from clsebayes.data.files.reading import File, Sheet
from clsebayes.data.spelling.names import find_column
from clsebayes.data.spelling.source import source_of
from clsebayes.errors import DataError
from clsebayes.qpcr.reading.layout import well_key
from clsebayes.qpcr.reading.plate import Plate, as_text, column_for, labels_of, plate_from_table

# These are long, and never hold labels that the others lack.
_READINGS = re.compile(r"amplif|melt|raw|multicomp", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class _Table:
    sheet: Sheet
    blocks: list[Block]

    @property
    def title(self) -> str:
        return f"{self.sheet.name} {self.blocks[0].title}".casefold()

    @property
    def called(self) -> str:
        """What a message calls the table."""
        if len(tables(self.sheet.blocks)) == 1 and self.sheet.name:
            return f"the sheet {self.sheet.name!r}"
        top, title = self.sheet.page.places(self.blocks[0].rows[:1]), self.blocks[0].title
        where = f" of the sheet {self.sheet.name!r}" * bool(self.sheet.name)
        return (f"the table {title[:60]!r}" if title else f"the table from {top}") + where

    @property
    def options(self) -> str:
        """The options that choose the table."""
        name, number = self.sheet.name, self.sheet.blocks.index(self.blocks[0]) + 1
        options = [f'sheet="{name}" / --sheet {shlex.quote(name)}'] * bool(name)
        options += [f"table={number} / --table {number}"] * (self.blocks != self.sheet.blocks)
        return " with ".join(options)

    def has(self, role: str) -> bool:
        return column_for(role, pd.DataFrame(columns=self.blocks[0].heading.names)) is not None


class Export:
    """A text or a workbook, each of whose sheets is split into its tables once."""

    def __init__(self, file: File) -> None:
        self.file, self.sheets = file, file.book.shown if file.book else [""]
        self._opened: dict[str, Sheet] = {}

    def plate(
        self,
        sheet: str | int | None,
        table: str | int | None,
        header: int | None,
        column: str | None,
    ) -> Plate:
        """Return the curves, with the labels that the other tables give their wells."""
        if sheet is not None or len(self.sheets) == 1:
            opened = self.file.open(sheet, header)
            names, self._opened[opened.name] = [opened.name], opened
        else:
            names = [each for each in self.sheets if "amplif" in each.casefold()] or self.sheets
        found = list(self._tables(names, header))
        if table is not None or header:
            sheets = dict.fromkeys(each.sheet for each in found)
            found = [_Table(x, choose(x.page, x.blocks, table, bool(header))) for x in sheets]
        found = [each for each in found if "amplif" in each.title] or found
        plate, chosen = self._only_curves(found, column, table == ALL)
        if sheet is None and len(self.sheets) > 1:
            note = f"Read the sheet {chosen.sheet.name!r}; sheet= / --sheet chooses another."
            plate = replace(plate, notes=(note, *plate.notes))
        return self._labelled(plate, chosen)

    def wells_table(self) -> pd.DataFrame:
        """Return the one table that labels wells, or else what `read_table` would."""
        found = self._layouts(self.sheets)
        if len(found) > 1 and "setup" not in found[0].title:
            raise DataError(
                f"In {self.file.name}, {' and '.join(each.called for each in found[:5])} label "
                "wells. Save the one that you mean as a file of its own."
            )
        sheet = found[0].sheet if found else self.file.open(1 if self.file.book else None, None)
        blocks = found[0].blocks if found else choose(sheet.page, sheet.blocks, None, False)
        return self.file.read(sheet, blocks)

    def _tables(self, sheets: Sequence[str], header: int | None = None) -> Iterator[_Table]:
        for name in sheets:
            with suppress(DataError):
                sheet = self._opened.get(name) or self.file.open(name or None, header)
                self._opened[name] = sheet
                yield from (_Table(sheet, each) for each in tables(sheet.blocks))

    def _only_curves(
        self, found: list[_Table], column: str | None, titled: bool
    ) -> tuple[Plate, _Table]:
        plates, failures = [], []
        # The likeliest table comes first, as its fault is the one to report.
        waiting = sorted(found, key=lambda each: (not each.has("cycle"), not each.has("cq")))
        for each in waiting:
            try:
                table = self.file.read(each.sheet, each.blocks, titled)
                if titled:
                    table = _as_runs(table)
                plate, origin = plate_from_table(table, column), source_of(table)
            except DataError as error:
                failures.append((each, error))
                # Runs that were pasted one under another repeat their header too.
                waiting += [_Table(each.sheet, [x]) for x in each.blocks if len(each.blocks) > 1]
                continue
            plates.append(
                (replace(plate, notes=(*(origin.notes if origin else ()), *plate.notes)), each)
            )
        if len(found) == 1 and len(plates) < 2 and failures:
            raise failures[0][1]
        if not plates:
            why = f" In {failures[0][0].called}: {failures[0][1]}" if failures else ""
            raise DataError(f"No table of {self.file.name} holds curves.{why}")
        plates = [each for each in plates if each[1].has("cycle")] or plates
        if len(plates) > 1:
            offers = "; ".join(f"{each.options} reads {each.called}" for _, each in plates[:5])
            raise DataError(f"Several tables of {self.file.name} could hold the curves: {offers}.")
        return plates[0]

    def _layouts(self, sheets: Sequence[str]) -> list[_Table]:
        """Return the tables that label wells. A setup holds what was stated, so it comes first."""
        found = [
            each
            for each in self._tables(sheets)
            if each.has("well") and not each.has("cycle")
            if any(map(each.has, ("sample", "target", "amount")))
        ]
        return sorted(found, key=lambda each: "setup" not in each.title)

    def _labelled(self, plate: Plate, curves: _Table) -> Plate:
        sheets = [x for x in self.sheets if x in self._opened or not _READINGS.search(x)]
        filled, sources = [], []
        for each in self._layouts(sheets):
            with suppress(DataError):
                if each.blocks[0] not in curves.blocks:
                    table = self.file.read(each.sheet, each.blocks)
                    filled.append(_labels_for(plate.wells, table))
                    sources.append(each)
        wells, notes = plate.wells.copy(), []
        for name in ("sample", "target", "position", "amount", "omitted"):
            given = [(x[name], each) for x, each in zip(filled, sources, strict=True) if name in x]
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
                called = " and ".join(each.called for _, each in given[:3])
                setups = sum("setup" in each.title for _, each in given)
                if setups != 1 and (stated.nunique(axis=1) > 1).any():
                    notes.append(f"No {name} names were taken, as {called} give different ones.")
                else:
                    wells[name] = wells[name].mask(bare, first)
                    notes.append(f"The {name} names are those of {given[0][1].called}.")
        return replace(plate, wells=wells, notes=(*plate.notes, *notes))


def _as_runs(table: pd.DataFrame) -> pd.DataFrame:
    """Return joined tables with their titles as runs, and a row a reading if it was a cycle."""
    table, cycle = table.rename(columns={"table": "run"}), column_for("cycle", table)
    if cycle is None or column_for("well", table) is not None:
        return table
    return table.melt(["run", cycle], var_name="well", value_name="fluorescence")


def _labels_for(wells: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Return what a table says of each curve, with NaN where it says nothing or several things."""
    given = labels_of(table).drop(columns="run", errors="ignore")
    if column_for("task", table) is None:
        given = given.drop(columns="amount", errors="ignore")
    own, at = wells["well"].map(well_key), find_column("well", list(table.columns))
    if at is not None and not own.isin(given["well"].map(well_key)).any():
        # The curves number their wells, and this table has both the numbers and the positions.
        given = given.assign(position=given["well"], well=as_text(table.iloc[:, at]))
    given["well"] = given["well"].map(well_key)
    keys = ["well", *[x for x in ("target", "dye") if x in given and wells[x].any()][:1]]
    stated = given.drop(columns=keys).replace("", np.nan)

    def by(keys: list[str]) -> pd.DataFrame:
        groups = stated.groupby([given[key] for key in keys])
        agreed = groups.first().where(groups.nunique() == 1).reset_index()
        return wells.assign(well=own)[keys].merge(agreed, how="left", on=keys).drop(columns=keys)

    # A well's position and sample hold for all of its targets.
    found, whole = by(keys), by(["well"])
    return found.assign(
        **{
            x: whole[x].where(found[x].isna(), found[x])
            for x in ("position", "sample")
            if x in found
        }
    )

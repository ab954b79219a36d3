"""Giving each column of a file its type: numbers, dates or text."""

import io
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.files.body import Body
from clsebayes.data.files.options import Options
from clsebayes.data.files.workbooks import as_shown
from clsebayes.data.spelling.dates import is_date, read_dates
from clsebayes.data.spelling.numerals import (
    MISSING,
    Cells,
    Floats,
    differing,
    mostly_numbers,
    read_numbers,
)
from clsebayes.errors import DataError

_COMMON_MISSING = ["", "NA", "NaN", "nan", "N/A", "n/a", "NULL", "null", "."]
# Before pandas 3.1 the parser may miss a number's last bit unless it is told otherwise.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MEASURE = re.compile(r"[-+\u2212]?\d[\d.,]*\s((?:[^\W\d]|°)\S{0,9})")
_SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -9999, -99999)


class Grid:
    """The cells of a table, kept as one text from which pandas parses columns on request."""

    def __init__(self, body: Body) -> None:
        self.delimiter, self.from_sheet = body.page.delimiter, body.page.unit == "row"
        # A first line of the full width keeps the parser from taking the width from a short row.
        numbers = self.delimiter.join(map(str, range(len(body.names))))
        self.content, self.rows = "\n".join([numbers, *body.records, ""]).encode(), len(body.lines)

    def parse(self, **options: Any) -> dict[int, NDArray[Any]]:
        """Return columns by their positions."""
        try:
            frame = pd.read_csv(
                io.BytesIO(self.content),
                sep=self.delimiter,
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                low_memory=False,
                **options,
            )
            if len(frame) == self.rows:
                return {int(at): column.to_numpy() for at, column in frame.items()}
        except pd.errors.ParserError as error:
            # Reading from bytes in memory can fail for no other reason.
            if re.search(r"out of memory|IO callback|read\(nbytes\)", str(error)):
                raise MemoryError from None
        raise DataError(
            "The quotation marks in the file do not pair up, so its cells cannot be told apart. "
            "Remove stray ones, or set delimiter= / --delimiter."
        )

    def written(self, at: int) -> Cells:
        """Return a column as it was written."""
        return self.as_text(self.parse(usecols=[at], dtype=object, na_filter=False)[at])

    def as_text(self, cells: Cells) -> Cells:
        """Return cells without their padding, and None for an empty one."""
        shown = map(as_shown, cells) if self.from_sheet else cells
        return np.array([cell.strip() or None for cell in shown], dtype=object)


@dataclass(frozen=True, eq=False)
class Typed:
    """Columns by position, the decimal mark for those left as text, and notes by position."""

    table: pd.DataFrame
    grid: Grid
    decimal: str | None
    notes: dict[int, list[str]]


def type_columns(grid: Grid, options: Options, labels: Collection[int]) -> Typed:
    """Parse columns. The `labels` stay as text, as does one that is spoilt or ambiguous."""
    columns, decimal = grid.parse(na_values=_COMMON_MISSING, **_EXACT), options.decimal
    # The parser took every point for a decimal mark. Look again where that is in doubt.
    floats = {at for at, column in columns.items() if column.dtype.kind == "f"}
    doubtful = {at for at in floats if decimal == "," or _may_be_grouped(columns[at])}
    again = {at for at, column in columns.items() if column.dtype.kind not in "ifb"} | doubtful
    again |= set(labels)
    cells = grid.parse(usecols=again, dtype=object, na_filter=False) if again else {}
    notes: dict[int, list[str]] = {at: [] for at in columns}
    readings = {}
    for at, column in cells.items():
        if marks := options.missing_texts:
            column = np.array(["" if cell.strip() in marks else cell for cell in column], object)
        if at in labels or (at in floats and _are_codes(column, columns[at])):
            columns[at] = grid.as_text(column)
            continue
        if (unit := _shared_unit(column)) is not None:
            column = np.array([cell.strip().removesuffix(unit) for cell in column], object)
            notes[at].append(f"the unit {unit!r} was taken off each number.")
        if mostly_numbers(column):
            cells[at], readings[at] = column, read_numbers(column, decimal or ".,")
        else:
            columns[at] = _dates_or_text(grid.as_text(column), options.dayfirst)

    evident = {mark for both in readings.values() if len(both) == 1 for mark in both}
    if any(np.nansum(np.abs(np.modf(columns[at])[0])) for at in floats - again):
        evident.add(".")
    if grid.from_sheet:
        # The points of true numbers say nothing about numbers that were typed as text.
        evident.discard(".")
    for at, both in readings.items():
        if (mark := _decimal_mark(both, cells[at], evident, grid)) is None:
            columns[at], decimal = grid.as_text(cells[at]), "?" if both else decimal
            continue
        columns[at] = _whole_if_possible(both[mark])
        for row in differing(both)[:1]:
            if "," in mark + (cell := cells[at][row].strip()):
                said = f"{cell} was read as {both[mark][row]:g}; decimal= / --decimal changes this."
                notes[at].append(said)
        if "%" in "".join(cells[at]):
            notes[at].append("percentages were read as fractions, so that 5% is 0.05.")
    for at, column in columns.items():
        if column.dtype.kind in "if":
            if (absent := np.isin(column, options.missing_numbers)).any():
                columns[at] = column = np.where(absent, np.nan, column)
            notes[at] += _sentinel_note(column)
    return Typed(pd.DataFrame(columns), grid, decimal, notes)


def _are_codes(cells: Cells, numbers: Floats) -> bool:
    """Say whether a column has labels such as 1.1 and 1.10: most recur, and two are one number."""
    decimals = np.abs(np.modf(numbers)[0]) > 0
    counts = pd.Series(cells[decimals], dtype=object).value_counts()
    return counts.median() > 1 and len(counts) > len(np.unique(numbers[decimals]))


def _shared_unit(cells: Cells) -> str | None:
    """Return the unit if every filled cell is a number and the same unit, as in "12.5 g"."""
    units = set()
    for cell in map(str.strip, cells):
        if cell.casefold() not in MISSING:
            measure = _MEASURE.fullmatch(cell)
            if measure is None or is_date(cell):
                return None
            units.add(measure[1])
    return units.pop() if len(units) == 1 else None


def _may_be_grouped(values: Floats) -> bool:
    """Say whether every value could have been written like 1.234, with a point for thousands."""
    size = np.abs(values[np.isfinite(values)])
    if not len(size) or size.max() >= 1000 or ((size > 0) & (size < 1)).any():
        return False
    return bool(np.allclose(size * 1000, np.rint(size * 1000), rtol=0, atol=1e-7))


def _decimal_mark(
    readings: dict[str, Floats], cells: Cells, evident: set[str], grid: Grid
) -> str | None:
    """Return a column's decimal mark, or None if it has text in it or could be read two ways."""
    rows, delimiter = differing(readings), grid.delimiter
    if not len(rows) or evident == {"."}:
        return next(iter(readings), None)
    written, other = ",." if "," in cells[rows[0]] else ".,"
    if evident == {","}:
        return "," if written == "," or delimiter != "," else None
    # Among counts such as 870 and 995, the value 1,204 is not a little over one.
    sizes = np.abs(readings[written])
    plain = np.delete(sizes, rows)
    plain = plain[~np.isnan(plain)]
    counts = 0 < plain.max(initial=0) < 1000 and np.median(plain) > 5 * np.median(sizes[rows])
    if counts and not evident and (grid.from_sheet or delimiter == {",": ",", ".": ";"}[written]):
        return other
    if written == ",":
        # Where the delimiter gives no hint, the counts must come near the thousands.
        near = 100 * sizes[rows].min() < plain.max(initial=0) < 1000
        return "." if near and delimiter != ";" else None
    return None if grid.from_sheet or delimiter == ";" or (counts and delimiter != ",") else "."


def _sentinel_note(values: NDArray[Any]) -> list[str]:
    lowest = np.fmin.reduce(values)
    if lowest not in _SENTINELS or (values[values > lowest] < lowest / 2).any():
        return []
    return [f"{lowest:g} was read as a value. If it marks a missing one, set missing= / --missing."]


def _whole_if_possible(values: Floats) -> NDArray[Any]:
    whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole else values


def _dates_or_text(text: Cells, dayfirst: bool | None) -> NDArray[Any]:
    if is_date(next((x for x in text if x and x.casefold() not in MISSING), ""), with_day=True):
        present = np.array([(cell or "").casefold() not in MISSING for cell in text])
        with suppress(DataError):
            reading, *others = read_dates(text[present].tolist(), dayfirst, "", str)
            dates = np.full(len(text), np.datetime64("NaT", "us"))
            dates[present] = reading.to_numpy()
            return text if others else dates
    return text

"""Giving each column of a file its type: numbers, dates or text."""

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clsebayes.data.files.records import Page
from clsebayes.data.files.workbooks import as_shown
from clsebayes.data.spelling import numerals
from clsebayes.data.spelling.dates import is_date, read_dates
from clsebayes.data.spelling.names import require_column
from clsebayes.data.spelling.numerals import MISSING, Cells, Floats, differing, read_numbers
from clsebayes.errors import DataError, OptionError, check_choice

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_COMMON_MISSING = ["", "NA", "NaN", "nan", "N/A", "n/a", "NULL", "null", "."]
# Before pandas 3.1 the parser may miss a number's last bit unless it is told otherwise.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MEASURE = re.compile(r"[-+\u2212]?\d[\d.,]*\s((?:[^\W\d]|°)\S{0,9})")
_SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -9999, -99999)


@dataclass
class Options:
    """What the user has stated about a file, checked. `read_table` describes each."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: str | float | Sequence[str | float] = ()
    totals: str | None = None
    text: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        self.delimiter = mark = _DELIMITER_NAMES.get(self.delimiter or "", self.delimiter)
        if mark is not None and not (mark.isascii() and re.fullmatch(r'[^a-zA-Z\d"\r\n\0]', mark)):
            raise OptionError(f'The delimiter must be a sign, "tab" or "space", not {mark!r}.')
        check_choice("decimal mark", self.decimal or ".", ".,")
        check_choice("value of totals", self.totals or "drop", ("drop", "keep"))
        self.text = [self.text] if isinstance(self.text, str) else self.text
        # The marks of a missing value as the file would spell them, and those that are numbers.
        self.missing_texts = [
            code.strip() if isinstance(code, str) else str(code).replace(".", self.decimal or ".")
            for code in np.atleast_1d(np.array(self.missing, dtype=object))
        ]
        marks = ",." if self.decimal == "," else ".,"
        readings = [read_numbers(np.array([text], object), marks) for text in self.missing_texts]
        self.missing_numbers = [next(iter(both.values()))[0] for both in readings if both]


class Grid:
    """Records as a `table` whose columns go by position, with `notes` for each.

    A column stays as text if it is spoilt or ambiguous, and `decimal` is the mark for those.
    """

    def __init__(self, page: Page, names: list[str], records: list[str], options: Options) -> None:
        self.delimiter, self.from_sheet = page.delimiter, page.unit == "row"
        # A first line of the full width keeps the parser from taking the width from a short row.
        positions = self.delimiter.join(map(str, range(len(names))))
        self.content, self.rows = "\n".join([positions, *records, ""]).encode(), len(records)
        self.decimal = options.decimal
        self.notes: list[list[str]] = [[] for _ in names]
        names = [name or f"column{count}" for count, name in enumerate(names, 1)]
        columns = self._typed(options, {require_column(x, names, "text=") for x in options.text})
        for at, column in columns.items():
            if column.dtype.kind in "if":
                if (absent := np.isin(column, options.missing_numbers)).any():
                    columns[at] = column = np.where(absent, np.nan, column)
                lowest = np.fmin.reduce(column)
                if lowest in _SENTINELS and (column[column > lowest] >= lowest / 2).all():
                    remedy = "If it marks a missing one, set missing= / --missing."
                    self.notes[at].append(f"{lowest:g} was read as a value. {remedy}")
        self.table = pd.DataFrame(columns)

    def written(self, at: int) -> Cells:
        """Return a column as it was written."""
        return self._as_text(self._parse(usecols=[at], dtype=object, na_filter=False)[at])

    def _as_text(self, cells: Cells) -> Cells:
        """Return cells without their padding, and None for an empty one."""
        shown = map(as_shown, cells) if self.from_sheet else cells
        return np.array([cell.strip() or None for cell in shown], dtype=object)

    def _parse(self, **options: Any) -> dict[int, np.ndarray]:
        options.update(sep=self.delimiter, skipinitialspace=True, skip_blank_lines=False)
        options.update(index_col=False, keep_default_na=False, low_memory=False)
        try:
            frame = pd.read_csv(io.BytesIO(self.content), **options)
            if len(frame) == self.rows:
                return {int(at): column.to_numpy() for at, column in frame.items()}
        except pd.errors.ParserError as error:
            # Reading from bytes in memory can fail for no other reason.
            if re.search(r"out of memory|IO callback|read\(nbytes\)", str(error)):
                raise MemoryError from None
        raise DataError("The quotation marks in the file do not pair up. Remove stray ones.")

    def _typed(self, options: Options, labels: set[int]) -> dict[int, np.ndarray]:
        columns = self._parse(na_values=_COMMON_MISSING, **_EXACT)
        # The parser took every point for a decimal mark. Look again where that is in doubt.
        floats = {at for at, column in columns.items() if column.dtype.kind == "f"}
        again = {at for at in floats if options.decimal == "," or _may_be_grouped(columns[at])}
        again |= labels | {at for at, column in columns.items() if column.dtype.kind not in "ifb"}
        cells = self._parse(usecols=again, dtype=object, na_filter=False) if again else {}
        readings = {}
        for at, column in cells.items():
            if codes := options.missing_texts:
                column = np.array(["" if x.strip() in codes else x for x in column], object)
            if at in labels or (at in floats and _are_codes(column, columns[at])):
                columns[at] = self._as_text(column)
                continue
            if (unit := _shared_unit(column)) is not None:
                column = np.array([cell.strip().removesuffix(unit) for cell in column], object)
                self.notes[at].append(f"the unit {unit!r} was taken off each number.")
            if numerals.mostly_numbers(column):
                cells[at], readings[at] = column, read_numbers(column, options.decimal or ".,")
            else:
                columns[at] = _dates_or_text(self._as_text(column), options.dayfirst)
        evident = {mark for both in readings.values() if len(both) == 1 for mark in both}
        if any(np.nansum(np.abs(np.modf(columns[at])[0])) for at in floats - again):
            evident.add(".")
        if self.from_sheet:
            # The points of true numbers say nothing about numbers that were typed as text.
            evident.discard(".")
        for at, both in readings.items():
            if (mark := self._decimal_mark(both, cells[at], evident)) is None:
                columns[at] = self._as_text(cells[at])
                self.decimal = "?" if both else self.decimal
                continue
            numbers = both[mark]
            whole = (np.abs(numbers) < 2**53).all() and (numbers == np.rint(numbers)).all()
            columns[at] = numbers.astype(np.int64) if whole else numbers
            for row in differing(both)[:1]:
                if "," in mark + (cell := cells[at][row].strip()):
                    remedy = "decimal= / --decimal changes this"
                    self.notes[at].append(f"{cell} was read as {numbers[row]:g}; {remedy}.")
            if "%" in "".join(cells[at]):
                self.notes[at].append("percentages were read as fractions, so that 5% is 0.05.")
        return columns

    def _decimal_mark(self, both: dict[str, Floats], cells: Cells, evident: set[str]) -> str | None:
        """Return a column's mark, or None if it has text in it or could be read `both` ways."""
        rows, delimiter, from_sheet = differing(both), self.delimiter, self.from_sheet
        if not len(rows) or evident == {"."}:
            return next(iter(both), None)
        written, other = ",." if "," in cells[rows[0]] else ".,"
        if evident == {","}:
            return "," if written == "," or delimiter != "," else None
        # Among counts such as 870 and 995, the value 1,204 is not a little over one.
        sizes = np.abs(both[written])
        plain = np.delete(sizes, [*rows, *np.flatnonzero(np.isnan(sizes))])
        counts = 0 < plain.max(initial=0) < 1000 and np.median(plain) > 5 * np.median(sizes[rows])
        if counts and not evident and (from_sheet or delimiter == {",": ",", ".": ";"}[written]):
            return other
        if written == ",":
            # Where the delimiter gives no hint, the counts must come near the thousands.
            near = 100 * sizes[rows].min() < plain.max(initial=0) < 1000
            return "." if near and delimiter != ";" else None
        return None if from_sheet or delimiter == ";" or (counts and delimiter != ",") else "."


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
            if (measure := _MEASURE.fullmatch(cell)) is None or is_date(cell):
                return None
            units.add(measure[1])
    return units.pop() if len(units) == 1 else None


def _may_be_grouped(values: Floats) -> bool:
    """Say whether every value could have been written like 1.234, with a point for thousands."""
    size = np.abs(values[np.isfinite(values)])
    if not len(size) or size.max() >= 1000 or ((size > 0) & (size < 1)).any():
        return False
    return bool(np.allclose(size * 1000, np.rint(size * 1000), rtol=0, atol=1e-7))


def _dates_or_text(text: Cells, dayfirst: bool | None) -> np.ndarray:
    if is_date(next((x for x in text if x and x.casefold() not in MISSING), ""), with_day=True):
        present = np.array([(cell or "").casefold() not in MISSING for cell in text])
        with suppress(DataError):
            reading, *others = read_dates(text[present].tolist(), dayfirst, "", str)
            dates = np.full(len(text), np.datetime64("NaT", "us"))
            dates[present] = reading.to_numpy()
            return text if others else dates
    return text

"""Giving each column of a file its type: numbers, dates or text."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.spelling.dates import is_date, read_dates
from clsebayes.data.spelling.numerals import (
    MISSING,
    Readings,
    mostly_numbers,
    read_both_ways,
    read_number,
)
from clsebayes.errors import DataError

_COMMON_MISSING = ["", "NA", "NaN", "nan", "N/A", "n/a", "NULL", "null", "."]
# Before pandas 3.1 the parser may miss a number's last bit unless it is told otherwise.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MEASURE = re.compile(r"[-+\u2212]?\d[\d.,]*\s((?:[^\W\d]|°)\S{0,9})")
_SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -9999, -99999)


@dataclass(frozen=True, eq=False)
class Typed:
    """Columns by position, the decimal mark for those left as text, and notes by position."""

    table: pd.DataFrame
    decimal: str | None
    notes: dict[int, list[str]]


def type_columns(
    records: Sequence[str],
    width: int,
    delimiter: str,
    *,
    decimal: str | None,
    dayfirst: bool | None,
    missing: Sequence[str],
    from_sheet: bool,
) -> Typed:
    """Parse records into columns. One that is spoilt or ambiguous stays as text."""
    # A first line of the full width keeps the parser from taking the width from a short row.
    content = "\n".join([delimiter.join(map(str, range(width))), *records, ""]).encode()

    def parse(**options: Any) -> dict[int, NDArray[Any]]:
        frame = _read_csv(
            content,
            len(records),
            sep=delimiter,
            engine="c",
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            low_memory=False,
            **options,
        )
        return {int(at): column.to_numpy() for at, column in frame.items()}

    columns = parse(na_values=_COMMON_MISSING, **_EXACT)
    textual = [at for at, column in columns.items() if column.dtype.kind not in "ifb"]
    # The parser took every point for a decimal mark. Look again where that is in doubt.
    floats = [at for at, column in columns.items() if column.dtype.kind == "f"]
    doubtful = floats if decimal == "," else [at for at in floats if _may_be_grouped(columns[at])]
    if decimal == ".":
        doubtful = []
    again = textual + doubtful
    cells = parse(usecols=again, dtype=object, na_filter=False) if again else {}
    if missing:
        for at, column in cells.items():
            cells[at] = np.array(
                ["" if cell.strip() in missing else cell for cell in column], object
            )
    notes: dict[int, list[str]] = {at: [] for at in columns}
    for at in textual:
        if (unit := _shared_unit(cells[at])) is not None:
            cells[at] = np.array([cell.strip().removesuffix(unit) for cell in cells[at]], object)
            notes[at].append(f"the unit {unit!r} was taken off each number.")
    readings = {at: read_both_ways(each) for at, each in cells.items() if mostly_numbers(each)}

    evident = {each.marks[0] for each in readings.values() if len(each.marks) == 1}
    if any(np.nansum(np.abs(np.modf(columns[at])[0])) for at in floats if at not in doubtful):
        evident.add(".")
    if from_sheet:
        # The points of true numbers say nothing about numbers that were typed as text.
        evident.discard(".")
    in_doubt = False
    for at, column in cells.items():
        if at not in readings:
            columns[at] = _dates_or_text(column, dayfirst)
            continue
        mark = _decimal_mark(readings[at], column, decimal, evident, delimiter, from_sheet)
        if mark is None:
            in_doubt |= len(readings[at].marks) == 2
            columns[at] = _text(column)
        else:
            columns[at] = _whole_if_possible(readings[at].values[mark])
            if decimal is None and len(readings[at].marks) == 2:
                notes[at] += _guess_note(readings[at], column, mark)
            if "%" in "".join(column):
                notes[at].append("percentages were read as fractions, so that 5% is 0.05.")
    codes = [code for each in missing if (code := _code(each, decimal)) is not None]
    for at, column in columns.items():
        if column.dtype.kind in "if":
            if codes and np.isin(column, codes).any():
                columns[at] = column = np.where(np.isin(column, codes), np.nan, column)
            notes[at] += _sentinel_note(column)
    return Typed(pd.DataFrame(columns), "?" if in_doubt else decimal, notes)


def _code(mark: str, decimal: str | None) -> float | None:
    """Return the number that marks a missing value, whichever decimal mark it was typed with."""
    readings = (read_number(mark, each) for each in (",." if decimal == "," else ".,"))
    return next((each for each in readings if each is not None), None)


def _read_csv(content: bytes, rows: int, **options: Any) -> pd.DataFrame:
    try:
        frame = pd.read_csv(io.BytesIO(content), **options)
        if len(frame) == rows:
            return frame
    except pd.errors.ParserError as error:
        # Reading from bytes in memory can fail for no other reason.
        if re.search(r"out of memory|IO callback|read\(nbytes\)", str(error)):
            raise MemoryError from None
    raise DataError(
        "The quotation marks in the file do not pair up, so its cells cannot be told apart. "
        "Remove stray ones, or set delimiter= / --delimiter."
    )


def _shared_unit(cells: NDArray[Any]) -> str | None:
    """Return the unit if every filled cell is a number and the same unit, as in "12.5 g"."""
    units = set()
    for cell in map(str.strip, cells):
        if cell.casefold() not in MISSING:
            measure = _MEASURE.fullmatch(cell)
            if measure is None or is_date(cell):
                return None
            units.add(measure[1])
    return units.pop() if len(units) == 1 else None


def _may_be_grouped(values: NDArray[np.float64]) -> bool:
    """Say whether every value could have been written like 1.234, with a point for thousands."""
    size = np.abs(values[np.isfinite(values)])
    if not len(size) or size.max() >= 1000 or ((size > 0) & (size < 1)).any():
        return False
    return bool(np.allclose(size * 1000, np.rint(size * 1000), rtol=0, atol=1e-7))


def _decimal_mark(
    readings: Readings,
    cells: NDArray[Any],
    stated: str | None,
    evident: set[str],
    delimiter: str,
    from_sheet: bool,
) -> str | None:
    """Return a column's decimal mark, or None if it has text in it or could be read two ways."""
    marks = readings.marks
    if stated is not None:
        return stated if stated in marks else None
    if len(marks) < 2:
        return marks[0] if marks else None
    differing = readings.differing
    if not differing.any():
        return "."
    with_comma = "," in cells[differing.argmax()]
    if evident == {"."}:
        return "."
    if evident == {","}:
        return "," if with_comma or delimiter != "," else None
    # Among counts such as 870 and 995, the value 1,204 is not a little over one.
    as_fraction = np.abs(readings.values["," if with_comma else "."])
    plain = as_fraction[~differing & ~np.isnan(as_fraction)]
    like_thousands = 0 < plain.max(initial=0) < 1000 and np.median(plain) > 5 * np.median(
        as_fraction[differing]
    )
    if like_thousands and not evident and (from_sheet or delimiter == ("," if with_comma else ";")):
        return "." if with_comma else ","
    # Where the delimiter gives no hint, the counts must come near the thousands.
    near = 100 * as_fraction[differing].min() < plain.max(initial=0) < 1000
    if with_comma and near and delimiter != ";":
        return "."
    if with_comma or from_sheet or delimiter == ";":
        return None
    return None if like_thousands and delimiter != "," else "."


def _guess_note(readings: Readings, cells: NDArray[Any], mark: str) -> list[str]:
    for row in np.flatnonzero(readings.differing)[:1]:
        if mark == "," or "," in cells[row]:
            value = readings.values[mark][row]
            return [
                f"{cells[row].strip()} was read as {value:g}; decimal= / --decimal changes this."
            ]
    return []


def _sentinel_note(values: NDArray[Any]) -> list[str]:
    lowest = np.fmin.reduce(values)
    if lowest not in _SENTINELS or (values[values > lowest] < lowest / 2).any():
        return []
    return [f"{lowest:g} was read as a value. If it marks a missing one, set missing= / --missing."]


def _whole_if_possible(values: NDArray[np.float64]) -> NDArray[Any]:
    whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole else values


def _text(cells: NDArray[Any]) -> NDArray[Any]:
    return np.array([cell.strip() or None for cell in cells], dtype=object)


def _dates_or_text(cells: NDArray[Any], dayfirst: bool | None) -> NDArray[Any]:
    text = _text(cells)
    first = next((cell for cell in text if cell and cell.casefold() not in MISSING), "")
    if not is_date(first, with_day=True):
        return text
    present = np.array(
        [bool(cell) and (len(cell) > 9 or cell.casefold() not in MISSING) for cell in text]
    )
    try:
        readings = read_dates(text[present].tolist(), dayfirst, "", str)
    except DataError:
        return text
    if len(readings) > 1:
        return text
    dates = np.full(len(text), np.datetime64("NaT", "us"))
    dates[present] = readings[0].to_numpy()
    return dates

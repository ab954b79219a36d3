"""Numbers as people write them, and columns of any type as float64."""

import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.errors import DataError

Floats = NDArray[np.float64]
Cells = NDArray[np.object_]

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "nat", "null", "none", "nil", "missing"}
    | {".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", ":", "\\n"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "infinity": np.inf, "\u221e": np.inf}
_WORDS |= {"+inf": np.inf, "-inf": -np.inf, "-infinity": -np.inf}
_LOOKALIKES = str.maketrans("\u2212\u2013\uff0d\uff0e\uff0c\u00a0\u202f\u2009\u2019", "---.,   '")
_DRESSED = re.compile(
    r"""(?:'|=")?(?P<open>\()?(?P<sign>[-+]?)(?:[$€£¥₹] ?)?(?P<inner>-?)"""
    r"""(?P<digits>[\d.,](?:[\d.,' ]*\d)?\.?(?:[eEdD][-+]?\d+)?)"""
    r""" ?(?P<unit>[%$€£¥₹])?(?P<after>-?)(?(open)\))"?"""
)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if other == "," else ""
    return re.compile(
        rf"[-+]?(?:(?:\d+|{grouped}{indian})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_BARE = {mark: re.compile(rf"[-+0-9eE{mark}]*") for mark in _PATTERNS}
_PLAIN = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


def read_number(text: str, decimal: str) -> float | None:
    """Return the number in a cell, NaN if it is marked as missing, or None if it is neither."""
    text = text.strip()
    if _PATTERNS[decimal].fullmatch(text):
        return float(text.translate(_PLAIN[decimal]))
    word = text.casefold()
    if word in MISSING:
        return np.nan
    if word in _WORDS:
        return _WORDS[word]
    parts = _DRESSED.fullmatch(text.translate(_LOOKALIKES))
    if parts is None:
        return None
    digits = re.sub("[dD](?=[-+])", "e", parts["digits"])
    minus = [parts["open"], parts["sign"] == "-", parts["inner"], parts["after"]]
    if not _PATTERNS[decimal].fullmatch(digits) or sum(map(bool, minus)) > 1:
        return None
    digits = digits.translate(_PLAIN[decimal])
    if parts["unit"] == "%":
        value = float(digits) / 100 if "e" in digits.lower() else float(f"{digits}e-2")
    else:
        value = float(digits)
    return -value if any(minus) else value


def is_number(text: str) -> bool:
    """Say whether a cell is a number, or marked as missing, under either decimal mark."""
    return read_number(text, ".") is not None or read_number(text, ",") is not None


def read_numbers(cells: Cells, marks: str = ".,") -> dict[str, Floats]:
    """Return a column's numbers under each of the decimal `marks` that fits all its cells."""
    readings = {mark: _read_column(cells, mark) for mark in marks}
    return {mark: numbers for mark, numbers in readings.items() if numbers is not None}


def _read_column(cells: Cells, decimal: str) -> Floats | None:
    with suppress(TypeError, ValueError):
        # Most columns need no pattern for each cell.
        if _BARE[decimal].fullmatch("".join(cells)):
            return np.array([float(cell.replace(",", ".") or "nan") for cell in cells])
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if (number := _cell_value(cell, decimal)) is None:
            return None
        numbers[row] = number
    return numbers


def differing(readings: dict[str, Floats]) -> NDArray[np.intp]:
    """Return the rows, such as one with 1,234, whose value depends on the decimal mark."""
    point, comma = readings.get(".", np.nan), readings.get(",", np.nan)
    return np.flatnonzero((point < comma) | (point > comma))


def _cell_value(cell: Any, decimal: str) -> float | None:
    if isinstance(cell, str):
        return read_number(cell, decimal)
    if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
        try:
            return float(cell)
        except OverflowError:
            return np.inf
    absent = cell is None or cell is pd.NA or cell is pd.NaT or cell is np.ma.masked
    return np.nan if absent else None


def mostly_numbers(cells: Cells) -> bool:
    """Say whether at least half of the filled cells, in an even sample, are numbers."""
    sample = [
        {_cell_value(cell, mark) for mark in ".,"} for cell in cells[:: len(cells) // 200 + 1]
    ]
    numbers = sum(any(x is not None and not np.isnan(x) for x in both) for both in sample)
    return numbers >= sample.count({None})


def holds_numbers(column: pd.Series) -> bool:
    """Say whether a column is meant as numbers, even if a few cells are not."""
    if column.dtype.kind in "iub":
        return True
    if column.dtype.kind == "f":
        return not np.isnan(column.to_numpy(na_value=np.nan)).all()
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    cells = column.dropna().to_numpy(dtype=object)
    return len(cells) > 0 and mostly_numbers(cells)


def as_numbers(
    values: Any, name: object, describe: Callable[[int], str], decimal: str | None = None
) -> Floats:
    """Return a column as a new float64 array, with NaN for what is missing.

    Parameters
    ----------
    values
        A one-dimensional array or a Series.
    name, describe
        The column's name, and the name of each row, for messages.
    decimal
        The decimal mark of text, or "?" if the file left it in doubt. By default the one that
        fits, and a point where 1.234 could be either.
    """
    kind = values.dtype.kind
    if kind in "fiub" and isinstance(values.dtype, np.dtype):
        numbers = np.array(getattr(values, "values", values), dtype=np.float64)
    elif kind in "fiub":
        numbers = values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    elif kind in "mMc":
        what = "complex numbers" if kind == "c" else "dates or durations"
        raise DataError(f"Column {name!r} holds {what}, but the model needs real numbers.")
    else:
        numbers = _from_cells(np.asarray(values, dtype=object), name, describe, decimal)
    infinite = np.isinf(numbers)
    if infinite.any():
        raise DataError(
            f"Column {name!r} is infinite on {describe(int(infinite.argmax()))}. Correct the "
            "value, or leave it empty to mark it as missing."
        )
    return numbers


def _from_cells(
    cells: Cells, name: object, describe: Callable[[int], str], decimal: str | None
) -> Floats:
    marks = decimal if decimal in (".", ",") else ".,"
    readings = read_numbers(cells, marks)
    for row in differing(readings).tolist():
        if decimal == "?" or "," in cells[row]:
            raise DataError(
                f"Column {name!r} holds {cells[row]!r} on {describe(row)}, which could be "
                f'{readings["."][row]:g} or {readings[","][row]:g}. Read the file with decimal="." '
                '/ --decimal . for the first, or decimal="," / --decimal , for the second.'
            )
    if readings:
        return next(iter(readings.values()))
    failed = {mark: [_cell_value(cell, mark) is None for cell in cells] for mark in marks}
    best = min(failed, key=lambda mark: sum(failed[mark]))
    cell = cells[row := failed[best].index(True)]
    if isinstance(cell, str) and is_number(cell):
        remedy = (
            f"The column is read with the decimal mark {best!r}. Use one mark throughout, or "
            "set it with decimal= / --decimal."
        )
    elif not mostly_numbers(cells):
        remedy = "The model needs numbers: code each category as a column of 0 and 1."
    else:
        remedy = (
            "Correct it, or if it marks a missing value, leave it empty or name it when "
            "the file is read (missing= / --missing)."
        )
    raise DataError(
        f"Column {name!r} holds {cell!r:.60} on {describe(row)}, which is not a number. {remedy}"
    )

"""Numbers as people write them, and columns of any type as float64."""

import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from itertools import takewhile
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
_WORDS |= {"+inf": np.inf, "-inf": -np.inf, "-infinity": -np.inf} | dict.fromkeys(MISSING, np.nan)
_LOOKALIKES = str.maketrans("\u2212\u2013\uff0d\uff0e\uff0c\u00a0\u202f\u2009\u2019", "---.,   '")
_DRESSED = re.compile(
    r"""(?:'|=")?(?P<open>\()?(?P<sign>[-+]?)(?:[$€£¥₹] ?)?(?P<inner>-?)"""
    r"""(?P<digits>[\d.,](?:[\d.,' ]*\d)?\.?(?:[eEdD][-+]?\d+)?)"""
    r""" ?(?P<unit>[%$€£¥₹])?(?P<after>-?)(?(open)\))"?"""
)
_GROUPED = {
    ".": r"[1-9]\d{0,2}(?:[,' ]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}",
    ",": r"[1-9]\d{0,2}(?:[.' ]\d{3})+",
}
_PATTERNS = {
    mark: re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")
    for mark, grouped in _GROUPED.items()
}
_BARE = {mark: re.compile(rf"[-+0-9eE{mark}]*") for mark in _PATTERNS}
_PLAIN = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


def read_number(text: str, decimal: str) -> float | None:
    """Return the number in a cell, NaN if it is marked as missing, or None if it is neither."""
    text = text.strip()
    if _PATTERNS[decimal].fullmatch(text):
        return float(text.translate(_PLAIN[decimal]))
    if text.casefold() in _WORDS:
        return _WORDS[text.casefold()]
    if (parts := _DRESSED.fullmatch(text.translate(_LOOKALIKES))) is None:
        return None
    digits = re.sub("[dD](?=[-+])", "e", parts["digits"])
    minus = [parts["open"], parts["sign"] == "-", parts["inner"], parts["after"]]
    if not _PATTERNS[decimal].fullmatch(digits) or sum(map(bool, minus)) > 1:
        return None
    digits = digits.translate(_PLAIN[decimal])
    value = float(digits)
    if parts["unit"] == "%":
        value = value / 100 if "e" in digits.lower() else float(f"{digits}e-2")
    return -value if any(minus) else value


def is_number(text: str) -> bool:
    """Say whether a cell is a number, or marked as missing, under either decimal mark."""
    return read_number(text, ".") is not None or read_number(text, ",") is not None


def read_numbers(cells: Cells, marks: str = ".,") -> dict[str, Floats]:
    """Return a column's numbers under each of the decimal `marks` that fits all its cells."""
    readings = {}
    for mark in marks:
        with suppress(TypeError, ValueError):
            # Most columns need no pattern for each cell.
            if _BARE[mark].fullmatch("".join(cells)):
                readings[mark] = np.array([float(x.replace(",", ".") or "nan") for x in cells])
                continue
        values = (_cell_value(cell, mark) for cell in cells)
        if len(numbers := list(takewhile(lambda value: value is not None, values))) == len(cells):
            readings[mark] = np.array(numbers, dtype=np.float64)
    return readings


def differing(readings: dict[str, Floats]) -> NDArray[np.intp]:
    """Return the rows, such as one with 1,234, whose value depends on the decimal mark."""
    point, comma = readings.get(".", np.nan), readings.get(",", np.nan)
    return np.flatnonzero((point < comma) | (point > comma))


def _cell_value(cell: object, decimal: str) -> float | None:
    if isinstance(cell, str):
        return read_number(cell, decimal)
    if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
        with suppress(OverflowError):
            return float(cell)
    absent = cell is None or cell is pd.NA or cell is pd.NaT or cell is np.ma.masked
    return np.nan if absent else None


def mostly_numbers(cells: Cells) -> bool:
    """Say whether at least half of the filled cells, in an even sample, are numbers."""
    sample = [{_cell_value(x, mark) for mark in ".,"} for x in cells[:: len(cells) // 200 + 1]]
    numbers = sum(any(x is not None and not np.isnan(x) for x in both) for both in sample)
    return numbers >= sample.count({None})


def holds_numbers(column: pd.Series) -> bool:
    """Say whether a column is meant as numbers, even if a few cells are not."""
    if column.dtype.kind in "iubf":
        return column.dtype.kind != "f" or not np.isnan(column.to_numpy(na_value=np.nan)).all()
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    cells = column.dropna().to_numpy(dtype=object)
    return len(cells) > 0 and mostly_numbers(cells)


def as_numbers(
    values: Any, name: object, describe: Callable[[int], str], decimal: str | None = None
) -> Floats:
    """Return an array or a Series as a new float64 array, with NaN for what is missing.

    Messages give the column's `name` and `describe` the row. The `decimal` mark of text is "?" if
    the file left it in doubt; by default it is the one that fits, and a point for 1.234.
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
    if (infinite := np.isinf(numbers)).any():
        row = describe(int(infinite.argmax()))
        raise DataError(f"Column {name!r} is infinite on {row}. Correct it, or leave it empty.")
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
    remedy = "The model needs numbers: code each category as a column of 0 and 1."
    if isinstance(cell, str) and is_number(cell):
        remedy = f"The decimal mark is {best!r}. Use one mark throughout, or decimal= / --decimal."
    elif mostly_numbers(cells):
        remedy = "Correct it, or name it as a missing value with missing= / --missing."
    fault = f"holds {cell!r:.60} on {describe(row)}, which is not a number"
    raise DataError(f"Column {name!r} {fault}. {remedy}")

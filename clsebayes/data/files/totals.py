"""Rows that sum up a table and are no part of its data."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from clsebayes.data.files.body import Body, places
from clsebayes.data.files.records import is_value, split
from clsebayes.data.spelling.numerals import read_number
from clsebayes.errors import DataError

_TOTAL = (
    r"(?:grand |sub-?)?total(?:s|e|es|t)?|totaal|sum|summe|somme|suma|(?:ins)?gesamt"
    r"|итого|合计|合計"
)
_ANYWHERE = re.compile(rf"(?:{_TOTAL}) ?:?", re.IGNORECASE)
_AT_THE_END = re.compile(
    rf"(?:{_TOTAL})\b.*|(?:all|overall|mean|average|avg|median|sd|std|stdev|min|max) ?:?",
    re.IGNORECASE,
)
_HINTS = ("tota", "sum", "somme", "gesamt", "итого", "合计", "合計")
_REMEDY = (
    'Leave it out with totals="drop" / --totals drop, or read it as data with totals="keep" / '
    "--totals keep."
)


def labelled_totals(body: Body, delimiter: str) -> list[int]:
    """Return the positions of the rows that carry a label such as "Total"."""
    records = body.records

    def is_total(at: int) -> bool:
        return any(map(_ANYWHERE.fullmatch, split(records[at], delimiter)))

    def is_summary(at: int) -> bool:
        label = next(filter(None, split(records[at], delimiter)), "")
        return is_total(at) or _AT_THE_END.fullmatch(label) is not None

    end = len(records)
    while end and is_summary(end - 1):
        end -= 1
    if 2 * end < len(records):
        # A label on most rows is the name of a category.
        return []
    text = "\n".join(records[:end]).lower()
    hinted = any(hint in text for hint in _HINTS)
    inside = [at for at in range(end if hinted else 0) if is_total(at)]
    return inside + list(range(end, len(records)))


def without_rows(body: Body, rows: list[int]) -> Body:
    """Return a table without some of its rows."""
    gone = set(rows)
    records = [record for at, record in enumerate(body.records) if at not in gone]
    return replace(body, records=records, lines=np.delete(body.lines, rows))


def confirm_labelled(
    table: pd.DataFrame, body: Body, rows: list[int], delimiter: str, name: str, unit: str
) -> None:
    """Raise unless the one labelled row holds nothing but the sums of the other rows."""
    record = body.records[rows[0]]
    if len(rows) == 1:
        sums = [
            any(_is_sum(read_number(cell, mark), table[at]) for mark in ".,")
            for at, cell in enumerate(split(record, delimiter)[: table.shape[1]])
            if is_value(cell) and table[at].dtype.kind in "if"
        ]
        if sums and all(sums):
            return
    raise DataError(
        f"There seem to be totals on {places(unit, body.lines[rows])} of {name}: "
        f"{record!r:.80}. {_REMEDY}"
    )


def _is_sum(value: float | None, column: pd.Series) -> bool:
    with np.errstate(all="ignore"):
        return bool(
            value and np.isclose(value, np.nansum(column.to_numpy(float)), rtol=1e-6, atol=0)
        )


def ends_in_sums(table: pd.DataFrame) -> bool:
    """Say whether the last row has no label, but each of its numbers is the sum of its column."""
    if len(table) < 4:
        return False
    sums, unlabelled = 0, False
    for _, column in table.items():
        last, above = column.iloc[-1], column.iloc[:-1]
        if pd.isna(last):
            unlabelled |= bool(above.notna().all())
        elif column.dtype.kind in "if":
            # In a series that doubles, each value is about the sum of those before it.
            if not _is_sum(float(last), above) or abs(last) == 2 * abs(above.iloc[-1]):
                return False
            sums += 1
            unlabelled |= bool(pd.isna(above.iloc[-1]) and table.shape[1] == 1)
        else:
            return False
    return sums > 1 or (sums == 1 and (unlabelled or len(table) > 5))


def unlabelled_error(line: int, name: str, unit: str) -> DataError:
    """Return the error for a last row that `ends_in_sums`."""
    return DataError(
        f"{unit.capitalize()} {line} of {name} equals the sum of the rows above, so it may hold "
        f"totals. {_REMEDY}"
    )

"""Rows that sum up a table and are no part of its data."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from clsebayes.data.files.body import Body
from clsebayes.data.files.cells import Typed
from clsebayes.data.files.records import split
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


def without_totals(
    body: Body, totals: str | None, parse: Callable[[Body], Typed]
) -> tuple[Body, Typed]:
    """Return the rows that are data, and their columns. Raise where a row is in doubt."""
    labelled = [] if totals == "keep" else _labelled(body)
    typed = parse(kept := _without(body, labelled))
    if totals == "keep" or not (labelled or _ends_in_sums(typed.table)):
        return kept, typed
    rows = labelled or [len(body.records) - 1]
    if totals is None and not (len(labelled) == 1 and _holds_sums(body, rows[0], typed.table)):
        places = f"{body.page.places(body.lines[rows])} of {body.page.name}"
        raise DataError(
            (
                f"There seem to be totals on {places}: {body.records[rows[0]]!r:.80}."
                if labelled
                else f"{places[0].upper()}{places[1:]} equals the sum of the rows above."
            )
            + ' Leave it out with totals="drop" / --totals drop, or read it as data with '
            'totals="keep" / --totals keep.'
        )
    return (kept, typed) if labelled else (kept := _without(body, rows), parse(kept))


def _labelled(body: Body) -> list[int]:
    """Return the positions of the rows that carry a label such as "Total"."""
    records, page = body.records, body.page

    def is_total(at: int) -> bool:
        return any(map(_ANYWHERE.fullmatch, split(records[at], page.delimiter)))

    def is_summary(at: int) -> bool:
        label = next(filter(None, split(records[at], page.delimiter)), "")
        return is_total(at) or _AT_THE_END.fullmatch(label) is not None

    end = len(records)
    while end and is_summary(end - 1):
        end -= 1
    # After a gap, closing rows with a word where the data have a time or a number are no data.
    gap = int(np.flatnonzero(np.diff(body.lines[:end]) > 1).max(initial=-1)) + 1
    if gap and 0 in page.row(body.lines[gap - 1]).values:
        closing = (page.row(line) for line in body.lines[gap:end])
        end = gap if all(0 in row.words for row in closing) else end
    if 2 * end < len(records):
        # A label on most rows is the name of a category.
        return []
    text = "\n".join(records[:end]).lower()
    hinted = any(hint in text for hint in _HINTS)
    return [at for at in range(end if hinted else 0) if is_total(at)] + [*range(end, len(records))]


def _without(body: Body, rows: list[int]) -> Body:
    if not rows:
        return body
    records = np.delete(np.array(body.records, dtype=object), rows).tolist()
    notes = [*body.notes, f"Left out the totals on {body.page.places(body.lines[rows])}."]
    return replace(body, records=records, lines=np.delete(body.lines, rows), notes=notes)


def _holds_sums(body: Body, at: int, table: pd.DataFrame) -> bool:
    """Say whether a row holds nothing but the sums of the other rows, which make the `table`."""
    row = body.page.row(body.lines[at])
    sums = [
        any(_is_sum(read_number(row.cells[column], mark), table[column]) for mark in ".,")
        for column in row.values.intersection(table.select_dtypes("number"))
    ]
    return bool(sums) and all(sums)


def _is_sum(value: float | None, column: pd.Series) -> bool:
    with np.errstate(all="ignore"):
        return bool(value and np.isclose(value, column.astype(float).sum(), rtol=1e-6, atol=0))


def _ends_in_sums(table: pd.DataFrame) -> bool:
    """Say whether the last row has no label, but each of its numbers is the sum of its column."""
    if len(table) < 4:
        return False
    sums, unlabelled = 0, False
    for _, column in table.items():
        last, above = column.iloc[-1], column.iloc[:-1]
        if pd.isna(last):
            unlabelled |= bool(above.notna().all())
            continue
        summed = column.dtype.kind in "if" and _is_sum(float(last), above)
        # In a series that doubles, each value is about the sum of those before it.
        if not summed or abs(last) == 2 * abs(above.iloc[-1]):
            return False
        sums += 1
        unlabelled |= bool(pd.isna(above.iloc[-1]) and table.shape[1] == 1)
    return sums > 1 or (sums == 1 and (unlabelled or len(table) > 5))

"""Rows that sum up a table and are no part of its data."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from clsebayes.data.files.body import Body
from clsebayes.data.files.cells import Typed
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


def without_totals(
    body: Body, totals: str | None, parse: Callable[[Body], Typed]
) -> tuple[Body, Typed]:
    """Return the rows that are data, and their columns. Raise where a row is in doubt."""
    rows = [] if totals == "keep" else _labelled(body)
    typed = parse(kept := _without(body, rows))
    if rows and totals is None:
        _confirm(typed.table, body, rows)
    elif not rows and totals != "keep" and _ends_in_sums(typed.table):
        if totals is None:
            raise DataError(
                f"{body.page.places(body.lines[-1:]).capitalize()} of {body.page.name} equals the "
                f"sum of the rows above, so it may hold totals. {_REMEDY}"
            )
        typed = parse(kept := _without(body, [len(body.records) - 1]))
    return kept, typed


def _labelled(body: Body) -> list[int]:
    """Return the positions of the rows that carry a label such as "Total"."""
    records, delimiter = body.records, body.page.delimiter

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


def _without(body: Body, rows: list[int]) -> Body:
    if not rows:
        return body
    gone, note = set(rows), f"Left out the totals on {body.page.places(body.lines[rows])}."
    records = [record for at, record in enumerate(body.records) if at not in gone]
    lines = np.delete(body.lines, rows)
    return replace(body, records=records, lines=lines, notes=[*body.notes, note])


def _confirm(table: pd.DataFrame, body: Body, rows: list[int]) -> None:
    """Raise unless the one labelled row holds nothing but the sums of the other rows."""
    record, page = body.records[rows[0]], body.page
    if len(rows) == 1:
        sums = [
            any(_is_sum(read_number(cell, mark), table[at]) for mark in ".,")
            for at, cell in enumerate(split(record, page.delimiter)[: table.shape[1]])
            if is_value(cell) and table[at].dtype.kind in "if"
        ]
        if sums and all(sums):
            return
    raise DataError(
        f"There seem to be totals on {page.places(body.lines[rows])} of {page.name}: "
        f"{record!r:.80}. {_REMEDY}"
    )


def _is_sum(value: float | None, column: pd.Series) -> bool:
    with np.errstate(all="ignore"):
        return bool(
            value and np.isclose(value, np.nansum(column.to_numpy(float)), rtol=1e-6, atol=0)
        )


def _ends_in_sums(table: pd.DataFrame) -> bool:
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

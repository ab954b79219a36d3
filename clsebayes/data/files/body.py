"""The rows of data in a text, apart from titles, comments, empty lines and footnotes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from clsebayes import limits
from clsebayes.data.files.headers import Heading, Row, classify, find_heading, is_rule
from clsebayes.data.files.records import SAMPLE, SINGLE_COLUMN, is_comment, is_value, split
from clsebayes.errors import DataError, LimitError


@dataclass(frozen=True, eq=False)
class Body:
    """The records of a table, with their lines from 1. A column without a name has ""."""

    names: list[str]
    records: list[str]
    lines: NDArray[np.int64]
    named: bool
    notes: list[str]


def places(unit: str, lines: Sequence[int] | NDArray[np.int64]) -> str:
    """Return "line 3", "lines 1 to 4" or "lines 3, 8, 9 and 2 more"."""
    if len(lines) == 1:
        return f"{unit} {lines[0]}"
    if lines[-1] - lines[0] == len(lines) - 1:
        return f"{unit}s {lines[0]} to {lines[-1]}"
    more = f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
    return f"{unit}s {', '.join(map(str, lines[:3]))}{more}"


def find_body(
    records: list[str | None], delimiter: str, header: int | None, name: str, unit: str
) -> Body:
    """Return the names and the rows of the table in a list of records, one for each line."""
    padding = f' \t\u00a0"{delimiter}'
    filled = [at for at, record in enumerate(records) if record and record.strip(padding)]
    text = [record or "" for record in records]
    comments = {at for at in filled if text[at].lstrip()[:1] in "#`/" and is_comment(text[at])}
    if len(filled) - len(comments) <= 1:
        # Rows labelled #1, #2 and so on.
        comments = {at for at in comments if not re.match(r"#\w", text[at])}
    if header:
        if header - 1 not in filled:
            raise DataError(
                f"header= / --header is {header}, but {name} has nothing on that {unit}."
            )
        comments.discard(header - 1)
        filled = [at for at in filled if at >= header - 1]
    if comments:
        filled = [at for at in filled if at not in comments]
    if filled and delimiter != " ":
        _check_size(1, text[filled[0]].count(delimiter) + 1, name)
    rows = [classify(at, split(text[at], delimiter)) for at in islice(filled, SAMPLE)]
    rules = {
        row.line
        for row in rows
        if is_rule(row.cells) and (len(row.cells) > 1 or len(text[row.line]) > 3)
    }
    rows = [row for row in rows if row.line not in rules]
    if not rows:
        raise DataError(f"{name} is empty: it holds no table.")
    heading = find_heading(rows, delimiter == " ", header)
    top = heading.header
    if top is None and header is None:
        top = _commented_header(text, comments, heading, delimiter)

    notes = []
    titles = [at + 1 for at in filled[:SAMPLE] if at < (top.line if top else heading.start)]
    if titles:
        notes.append(
            f"Skipped {places(unit, titles)} above the table; header= / --header sets the "
            f"{unit} of the column names."
        )
    if heading.units:
        notes.append(f"Skipped the units or labels on {places(unit, np.add(heading.units, 1))}.")
    if top is None:
        notes.append(f"The table has no header: {unit} {heading.start + 1} was read as data.")
    kept = [at for at in filled if at >= heading.start and at not in rules]
    skipped = {"the comments": sorted(at for at in comments if kept and kept[0] < at < kept[-1])}
    if top is not None:
        skipped["the repeated header"] = [at for at in kept if text[at] == text[top.line]]
        kept = [at for at in kept if text[at] != text[top.line]]
    skipped["the text below the table"] = _pop_footnotes(kept, text, heading, delimiter)
    if not kept:
        raise DataError(f"{name} has column names but no rows of data.")

    names = [" ".join(cell.split()) for cell in top.cells] if top else []
    if header and names:
        names[0] = names[0].lstrip("# ")
    empty = [
        at
        for at in range(kept[0] if top is None else heading.start, kept[-1])
        if records[at] is not None and not text[at].strip(padding)
    ]
    if heading.width == 1 and len(empty) < len(kept) - 1:
        # In a single column an empty line is how a missing value is saved.
        absent = [at for at in empty if at > kept[0] and not text[at].isspace()]
        empty = [at for at in empty if text[at].isspace()]
        kept = sorted(kept + absent)
        if absent:
            notes.append(f"Read the empty {places(unit, np.add(absent, 1))} as missing.")
    skipped["the empty cells"] = empty
    for what, lines in skipped.items():
        if lines:
            notes.append(f"Skipped {what} on {places(unit, np.add(lines, 1))}.")

    body = [text[at] for at in kept]
    numbers = np.array(kept, dtype=np.int64) + 1
    if len(names) == heading.width - 1 and top and _has_row_names(body[:SAMPLE], delimiter):
        names.insert(0, "")
    width = _check_widths(body, numbers, len(names) or heading.width, delimiter, name, unit, notes)
    return Body(names + [""] * (width - len(names)), body, numbers, top is not None, notes)


def _commented_header(
    text: list[str], comments: set[int], heading: Heading, delimiter: str
) -> Row | None:
    """Return the names in a comment just above the data, as `numpy.savetxt` writes them."""
    line = heading.start - 1
    if line not in comments or not text[line].lstrip().startswith("#"):
        return None
    row = classify(line, split(text[line].lstrip("# "), delimiter))
    fits = len(row.cells) == heading.width and not row.values
    return row if fits and (heading.width > 1 or " " not in row.cells[0]) else None


def _pop_footnotes(kept: list[int], text: list[str], heading: Heading, delimiter: str) -> list[int]:
    """Remove the closing lines that are not shaped like data, and return them."""
    first = len(kept)
    for position in range(len(kept) - 1, max(len(kept) - 50, 0), -1):
        row = classify(kept[position], split(text[kept[position]], delimiter))
        apart = kept[position] > kept[position - 1] + 1
        labelled = min(row.words, default=-1) == min(row.filled, default=0)
        if delimiter == " ":
            prose = labelled and len(row.cells) != heading.width and 0 in heading.numeric
        else:
            prose = labelled and not row.values
        if not (prose or is_rule(row.cells)) or not heading.numeric:
            break
        lone = len(row.filled) <= 1 and (len(row.cells) == 1 or row.words <= heading.numeric)
        if apart or (heading.width > 1 and (lone or delimiter == " ")):
            first = position
    footnotes = kept[first:]
    del kept[first:]
    return footnotes


def _has_row_names(records: Sequence[str], delimiter: str) -> bool:
    """Say whether the first cells are R's row names, which have no place in the header."""
    firsts = [split(record, delimiter)[0] for record in records]
    return len(set(firsts)) == len(firsts) and (
        all(record.startswith('"') for record in records)
        or firsts == [str(at + 1) for at in range(len(firsts))]
        or firsts == [str(at) for at in range(len(firsts))]
        or not any(map(is_value, firsts))
    )


def _check_size(rows: int, columns: int, name: str) -> None:
    if columns > limits.COLUMNS:
        raise LimitError(
            f"{name} has {columns:,} columns, past the limit of {limits.COLUMNS:,}. Write a series "
            "down a column, with one row for each time."
        )
    if rows * columns > limits.TABLE_CELLS:
        raise LimitError(
            f"{name} has {rows:,} rows of {columns:,} columns, past the limit of "
            f"{limits.TABLE_CELLS:,} cells. Save only the columns that the model needs."
        )


def _check_widths(
    records: list[str],
    lines: NDArray[np.int64],
    width: int,
    delimiter: str,
    name: str,
    unit: str,
    notes: list[str],
) -> int:
    """Refuse rows whose cells cannot be matched to the columns, and return the widest."""
    _check_size(len(records), width, name)
    spaced = delimiter == " "
    widths = np.array(
        [
            len(split(record, delimiter))
            if spaced or '"' in record
            else record.count(delimiter) + 1
            for record in records
        ]
    )
    _check_size(len(records), int(widths.max()), name)
    for at in np.flatnonzero(widths != width):
        cells = split(records[at], delimiter)
        if any(cells[width:]) or (spaced and cells):
            if spaced:
                remedy = "Write NA for a missing value, and put quotes around text with spaces"
            else:
                remedy = f"Put quotes around a cell that holds {delimiter!r}, or name every column"
            raise DataError(
                f"{unit.capitalize()} {lines[at]} of {name} has {len(cells)} cells, but the table "
                f"has {width} columns: {records[at]!r:.80}. {remedy}. If the table was not "
                "recognised, set delimiter= / --delimiter or header= / --header."
            )
    short = lines[widths < width]
    if len(short) and delimiter != SINGLE_COLUMN and (widths >= width).any():
        notes.append(f"Cells are lacking on {places(unit, short)}; the last were taken as missing.")
    return max(width, int(widths.max()))

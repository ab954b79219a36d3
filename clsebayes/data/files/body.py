"""The records of the chosen blocks, checked against their columns, and notes on the rest."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clsebayes import limits
from clsebayes.data.files.blocks import Block
from clsebayes.data.files.records import SAMPLE, SINGLE_COLUMN, Page, Places, is_value, split
from clsebayes.errors import DataError, LimitError


@dataclass(frozen=True, eq=False)
class Body:
    """The records of a table, with their lines from 0. A column without a name has ""."""

    page: Page
    names: list[str]
    records: list[str]
    lines: Places
    notes: list[str]


def body_of(blocks: Sequence[Block]) -> Body:
    """Return the names and the rows of blocks that share their header."""
    page, heading, notes = blocks[0].page, blocks[0].heading, []
    if len(blocks[0].above):
        notes.append(
            f"Skipped {page.places(blocks[0].above)} above the table; header= / --header sets the "
            f"{page.unit} of the column names."
        )
    if len(heading.lines) > 1:
        notes.append(f"The header is on {page.places(heading.lines)}.")
    if not heading.names:
        notes.append(f"The table has no header: {page.places([heading.start])} was read as data.")
    kept = [block.rows for block in blocks]
    aside: dict[str, list[int]] = defaultdict(list)
    for block in blocks:
        first, last = block.rows[0], block.rows[-1]
        empty = _between(page.empty, block.heading.start, last)
        if heading.width == 1 and len(empty) < len(block.rows) - 1:
            # In a single column an empty line is how a missing value is saved.
            absent = [at for at in empty if at > first and not page.text[at].isspace()]
            empty = [at for at in empty if page.text[at].isspace()]
            kept.append(np.array(absent, dtype=np.int64))
            aside["Read the empty {} as missing."] += absent
        aside["Skipped the comments on {}."] += _between(page.comments, first, last)
        aside["Skipped the text below the table on {}."] += block.below.tolist()
        aside["Skipped the empty cells on {}."] += empty
    notes += [sentence.format(page.places(lines)) for sentence, lines in aside.items() if lines]

    lines = np.sort(np.concatenate(kept), kind="stable")
    records, names = np.array(page.text, dtype=object)[lines].tolist(), blocks[0].names
    if 0 < len(names) == heading.width - 1 and _has_row_names(records[:SAMPLE], page.delimiter):
        names.insert(0, "")
    width = _check_widths(page, records, lines, len(names) or heading.width, notes)
    return Body(page, names + [""] * (width - len(names)), records, lines, notes)


def _between(lines: Places, first: int, last: int) -> list[int]:
    return lines[slice(*np.searchsorted(lines, [first, last]))].tolist()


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
    page: Page, records: list[str], lines: Places, width: int, notes: list[str]
) -> int:
    """Refuse rows whose cells cannot be matched to the columns, and return the widest."""
    delimiter, name, spaced = page.delimiter, page.name, page.spaced
    widths = np.array(
        [
            len(split(x, delimiter)) if spaced or '"' in x else x.count(delimiter) + 1
            for x in records
        ]
    )
    _check_size(len(records), widest := max(width, int(widths.max())), name)
    for at in np.flatnonzero(widths != width):
        cells = split(records[at], delimiter)
        if any(cells[width:]) or (spaced and cells):
            if spaced:
                remedy = "Write NA for a missing value, and put quotes around text with spaces"
            else:
                remedy = f"Put quotes around a cell that holds {delimiter!r}, or name every column"
            raise DataError(
                f"{page.places([lines[at]]).capitalize()} of {name} has {len(cells)} cells, but "
                f"the table has {width} columns: {records[at]!r:.80}. {remedy}. If the table was "
                "not recognised, set delimiter= / --delimiter or header= / --header."
            )
    short = lines[widths < width]
    if len(short) and delimiter != SINGLE_COLUMN and (widths >= width).any():
        notes.append(f"Cells are lacking on {page.places(short)}; the last were taken as missing.")
    return widest

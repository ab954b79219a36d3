"""Telling a block's header, of one line or more, from its title and its data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile, zip_longest

import numpy as np

from clsebayes.data.files.records import Page, Row
from clsebayes.data.spelling.dates import is_date, is_year
from clsebayes.data.spelling.numerals import is_number, read_number
from clsebayes.data.time.names import time_part

_UNIT = re.compile(
    r"[(\[].*[)\]]|[%°$€£#-].{0,3}|[kcmµμnd]?(?:g|m|l|s|mol|pa|v|w|j|hz)[23²³]?(?:/\S+)?"
    r"|[a-z]{1,3}/\S+|(?:kilo|milli|centi)?(?:gram|met(?:er|re)|lit(?:er|re))s|seconds"
    r"|units?|yrs?|years|days|months|weeks|hours|hrs?|h|min|sec|deg ?[cf]?|k|pp[mb]|pcs|usd|eur|gbp"
    r"|percent|ha|rfu|a\.u\.|y{2,4}(?:\W?mm(?:\W?dd)?)?|individuals|text|number|numeric|integer",
    re.IGNORECASE,
)
_SPOILT_NUMBER = re.compile(r"(?:.* |[<>~≈≤≥]=?)?-?\d[\d.,]*(?:[ *?+].*)?")
_EVEN_STEPS = 10


@dataclass(frozen=True)
class Heading:
    """The top of a block, with the line from which its data `start`, counted from 0.

    The `numeric` columns hold numbers or dates, and `width` is the usual number of cells. A header
    gives `names` on its `lines`, and `others` are further lines that could be the header.
    """

    numeric: frozenset[int]
    width: int
    start: int
    names: Sequence[str] = ()
    lines: Sequence[int] = ()
    others: Sequence[int] = ()

    @property
    def top(self) -> int:
        return min([self.start, *self.lines])


def find_heading(page: Page, rows: list[Row], named: bool | None) -> Heading:
    """Find the header among the first rows of a block. It is the very first if `named`.

    The commonest pattern of values marks the data. The header is the first line above them that
    names their columns as fully as any other.
    """
    details = len(list(takewhile(is_pair, rows))) if named is None else 0
    if 0 < details < len(rows) - 1 and not rows[details].values and rows[details + 1].values:
        rows = rows[details:]
    below = rows[1:] if named else rows
    patterns = Counter(row.values for row in below if row.values)
    numeric = max(patterns, key=lambda at: patterns[at] * len(at), default=frozenset[int]())
    typical = [row for row in below if row.values == numeric] or rows
    width = Counter(len(row.cells) for row in typical).most_common(1)[0][0]
    typical = [row for row in typical if len(row.cells) == width or not page.spaced]
    ranked = _ranked_headers(page, rows, typical, width) if named is None else rows[: int(named)]
    if not ranked:
        # Whatever has a value where the data have one, or marks one as missing, is data.
        aligned = {row for row in rows if len(row.cells) == width and row.values}
        data = {row for row in aligned if not row.words & numeric} | {typical[0]}
        top = next(row for row in rows if named is False or not row.words or row in data)
        return Heading(numeric, width, top.line)

    at, main = rows.index(ranked[0]), 0
    header = [rows[at], *_lines_under(rows[at], rows[at + 1 :], typical[-1])]
    # A line above the names is a title, unless it tells columns apart or names one that they omit.
    for row in reversed(rows[max(at - 2, 0) : at]):
        prose = page.spaced or row.filled == {0} or len(row.cells) > len(header[0].cells)
        if prose or row.line + 1 < header[0].line:
            break
        if len({"", *_names([row, *header], main + 1)}) > len({"", *_names(header, main)}):
            header, main = [row, *header], main + 1
    lines = [row.line for row in header]
    others = sorted(row.line for row in ranked if row.line > ranked[0].line and not row.values)
    return Heading(numeric, width, lines[-1] + 1, _names(header, main), lines, others)


def _ranked_headers(page: Page, rows: list[Row], typical: list[Row], width: int) -> list[Row]:
    """Return the rows that can be the header, the best first and equals in their order."""
    numeric, first = typical[0].values, rows.index(typical[0])
    if not numeric:
        most = max(len(row.filled) for row in rows)
        return [next(row for row in rows if 2 * len(row.filled) > most or not most)]
    if _has_default_names(rows):
        return rows[:1]
    used = frozenset.intersection(*(row.filled for row in typical))
    # R leaves its row names out of the header. Over two columns, one word is more often a title.
    row_names = width > 2 or typical[0].cells[0] in ("0", "1") or 0 not in numeric

    def can_be_header(row: Row, following: Row) -> bool:
        named = {at for at, cell in enumerate(row.cells) if cell}
        short = row_names and len(row.cells) == width - 1 == len(named)
        unnamed = len(used - named) + (len(used) == 2 and 0 in named)
        spans = len(row.cells) == width if page.spaced else unnamed <= len(used) // 2
        if lists_times(row) and not lists_times(following):
            return True
        return row is not typical[0] and bool(row.words if short else spans and row.words & numeric)

    def merit(row: Row) -> tuple[object, ...]:
        names = [cell for at, cell in enumerate(row.cells) if cell and at in used - {min(used)}]
        # Prose has a space after its comma, and the key of a detail has a colon or brackets.
        line, mark = page.text[row.line], "[,;] " if width > 1 else "[ ,;\t]"
        prose = re.search(mark, line) and not re.search(mark, page.text[typical[0].line])
        titular = (prose and '"' not in line) or re.search("^<|:$", row.cells[0])
        worded = not row.values or lists_times(row)
        timed = 0 in numeric and time_part(row.cells[0]) is not None
        # An empty line, or a sentence among spaced columns, sets the lines above it apart.
        sentences = sum(len(above.cells) > width for above in rows[: rows.index(row)])
        gaps = np.count_nonzero(page.empty < row.line) + page.spaced * sentences
        return len(names), len(set(names)), worded, gaps, not titular, timed

    able = [row for row, following in pairwise(rows[: first + 2]) if can_be_header(row, following)]
    # Units, and text in the manner of the data, never displace the line above them.
    able[1:] = [
        row
        for above, row in pairwise(able)
        if len(above.filled) < len(row.filled) - 1
        or above.line + 1 < row.line
        or not (_is_units(row, numeric) or is_spoilt(row, rows[first:], numeric))
    ]
    return sorted(able, key=merit, reverse=True)


def _lines_under(header: Row, rows: list[Row], typical: Row) -> list[Row]:
    """Return the lines that carry a header on. Any other line of text is data."""
    numeric = typical.values
    timed = len(typical.cells) > 1 and (is_date(typical.cells[0]) or is_year(typical.cells[0]))
    if timed and time_part(header.cells[0]) is None:
        # Times under a key such as "Title" follow more keys, such as "Release date".
        keys = list(takewhile(_is_key, rows))
        if len(keys) > 1 and not any(is_spoilt(row, rows[len(keys) :], numeric) for row in keys):
            return keys
    texts = list(takewhile(lambda row: not row.values, rows[:3]))
    names = [header.cells[at] for at in header.filled & numeric]
    lacking = len(set(names)) < len(numeric)
    # One line of words may describe the columns. Several are rows of data.
    alone = sum(bool(row.filled - {0}) and not _is_units(row, numeric) for row in texts) < 2

    def is_label(row: Row) -> bool:
        if not row.words & numeric:
            return set(row.cells) - {""} == {"-"}
        if _is_units(row, numeric):
            return True
        if len(typical.cells) == 1 or is_spoilt(row, rows[len(texts) :], numeric):
            return False
        stubless = 0 in typical.filled and not row.cells[0]
        return (alone and (lacking or stubless or 0 in numeric)) or (lacking and stubless)

    return list(takewhile(is_label, texts))


def _is_key(row: Row) -> bool:
    return 0 in row.words and not any(is_number(row.cells[at]) for at in row.values)


def _names(header: list[Row], main: int) -> list[str]:
    """Return the names on the `main` line, completed by the others where empty or repeated."""
    columns = [list(cells) for cells in zip_longest(*(row.cells for row in header), fillvalue="")]
    for line, below in enumerate(header[1:]):
        # A merged cell is saved in the first of the columns that it spans.
        for left, cells in pairwise(columns[1:] * (not _is_units(below, below.filled))):
            if not cells[line] and cells[line + 1] and left[line + 1]:
                cells[line] = left[line]
    counts = Counter(cells[main] for cells in columns)
    names = [x[main] if x[main] and counts[x[main]] == 1 else " ".join(x) for x in columns]
    if len(header) in (3, 4) and header[-1].filled == {0}:
        # Under several levels of names, pandas gives the name of the index a line of its own.
        names[0] = header[-1].cells[0]
    return [" ".join(name.split()) for name in names]


def is_pair(row: Row) -> bool:
    """Say whether a row could be a title, or a detail such as "Samples, 20"."""
    return len(row.filled) <= 2 and (row.labelled or not row.filled)


def _has_default_names(rows: list[Row]) -> bool:
    """Say whether the first row is the 0, 1, 2 that pandas writes for unnamed columns."""
    cells = rows[0].cells
    names = cells[1:] if cells[0] == "" else cells
    if len(cells) < 2 or len(rows) < 2 or names != [str(at) for at in range(len(names))]:
        return False
    return cells[0] == "" or all("." in cell for cell in rows[1].cells)


def lists_times(row: Row) -> bool:
    """Say whether a row is the header of a table with a column for each year, date or cycle."""
    times = [row.cells[at] for at in sorted(row.values)]
    if len(times) < 2 or len(set(times[-_EVEN_STEPS:])) < len(times[-_EVEN_STEPS:]):
        return False
    steps = np.diff([read_number(time.replace(",", "."), ".") or 0 for time in times]).round(6)
    years = all(map(is_year, times))
    if not (row.labelled or row.cells[0] == ""):
        return years and len(times) > 3 and set(steps) == {1}
    if years:
        in_order = steps.min() > 0 or steps.max() < 0
        return list(steps) == [1] or (len(steps) > 1 and in_order and bool(abs(steps).max() <= 25))
    last = steps[1 - _EVEN_STEPS :]
    even = len(times) >= _EVEN_STEPS and bool(last.min() == last.max() > 0)
    return even or (len(times) > 2 and all(is_date(x) and not is_number(x) for x in times))


def _is_units(row: Row, columns: frozenset[int]) -> bool:
    """Say whether a row has a unit in one of `columns`, and in half of its cells."""
    units = {at for at, cell in enumerate(row.cells) if _UNIT.fullmatch(cell)}
    return not row.values and bool(units & columns) and 2 * len(units) >= len(row.filled | units)


def shape(label: str) -> str:
    """Return what labels such as "Site 1" and "Site 12" have in common."""
    return re.sub(r"\d+", "0", label)


def is_spoilt(row: Row, data: list[Row], numeric: frozenset[int]) -> bool:
    """Say whether a row of words is data: its labels recur, or it has a number such as "<5"."""
    spoilt = any(_SPOILT_NUMBER.fullmatch(row.cells[at]) for at in row.words & numeric)
    return (spoilt and not row.words & numeric & {0}) or any(
        other.cells != row.cells and shape(other.cells[at]) == shape(row.cells[at])
        for other in data
        for at in row.words & other.words
    )

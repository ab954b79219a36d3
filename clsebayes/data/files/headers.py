"""Telling a block's header, of one line or more, from its title and its data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile, zip_longest

from clsebayes.data.files.records import Row
from clsebayes.data.spelling.dates import is_date, is_year
from clsebayes.data.spelling.numerals import is_number

_UNIT = re.compile(
    r"[(\[].*[)\]]|[%°$€£#-].{0,3}|[kcmµμnd]?(?:g|m|l|s|mol|pa|v|w|j|hz)[23²³]?(?:/\S+)?"
    r"|[a-z]{1,3}/\S+"
    r"|units?|yrs?|years|days|months|weeks|hours|hrs?|h|min|sec|deg ?[cf]?|k|pp[mb]|pcs|usd|eur|gbp"
    r"|percent|ha|rfu|a\.u\.|y{2,4}(?:\W?mm(?:\W?dd)?)?|individuals|text|number|numeric|integer",
    re.IGNORECASE,
)
_SPOILT_NUMBER = re.compile(r"(?:.* |[<>~≈≤≥]=?)?-?\d[\d.,]*(?:[ *?+].*)?")


@dataclass(frozen=True)
class Heading:
    """The top of a block, with its lines counted from 0.

    Attributes
    ----------
    names
        The name of each column, or nothing if there is no header.
    lines
        The lines of the header.
    start
        The line from which the data run.
    numeric
        The positions of the columns that hold numbers or dates.
    width
        The usual number of cells in a line of data.
    """

    names: Sequence[str]
    lines: Sequence[int]
    start: int
    numeric: frozenset[int]
    width: int


def find_heading(rows: Sequence[Row], spaced: bool, named: bool | None) -> Heading:
    """Find the header among the first rows of a block.

    The commonest pattern of values marks the data. The names are on the nearest row above them
    that has words where they have values.

    Parameters
    ----------
    rows
        The first rows that are neither empty nor comments.
    spaced
        Whether cells are set apart by spaces, so that any title has many of them.
    named
        Whether the first row holds the names, if the user said so.
    """
    skip = _after_pairs(rows) if named is None else 0
    below = rows[1:] if named else rows[skip:]
    patterns = Counter(row.values for row in below if row.values)
    numeric = max(patterns, key=lambda each: patterns[each] * len(each), default=frozenset[int]())
    typical = [row for row in below if row.values == numeric] or rows[skip:]
    width = Counter(len(row.cells) for row in typical).most_common(1)[0][0]
    if named is None:
        at = _row_of_names(rows[skip:], typical, numeric, width, spaced)
    else:
        at = 0 if named else None
    if at is None:
        # Whatever has a value where the data have one, or marks one as missing, is data.
        top = next(
            row
            for row in rows[skip:]
            if named is False
            or not row.words
            or (row.values == numeric and (len(row.cells) == width or not spaced))
            or (not row.words & numeric and len(row.cells) == width and row.values)
        )
        return Heading((), (), top.line, numeric, width)
    at += skip

    def is_label(row: Row) -> bool:
        if row.values or not row.words & numeric:
            return set(row.cells) - {""} == {"-"}
        stub = width > 1 and 0 in numeric & row.words
        return stub or _is_units(row) or not is_spoilt(row, rows[at + 1 :], numeric)

    header = [rows[at], *takewhile(is_label, rows[at + 1 : at + 4])]
    main = 0
    # A line above the names is a title, unless it tells columns apart or names one that they omit.
    for row in reversed(rows[max(at - 2, 0) : at]):
        # A lone word in the first cell is a title, as is prose with more cells than the table.
        prose = spaced or row.filled == {0} or len(row.cells) > len(header[0].cells)
        if prose or row.line + 1 < header[0].line:
            break
        if len(set(_names([row, *header], main + 1)) - {""}) > len(
            set(_names(header, main)) - {""}
        ):
            header, main = [row, *header], main + 1
    lines = [row.line for row in header]
    return Heading(_names(header, main), lines, lines[-1] + 1, numeric, width)


def _row_of_names(
    rows: Sequence[Row], typical: Sequence[Row], numeric: frozenset[int], width: int, spaced: bool
) -> int | None:
    if not numeric:
        most = max(len(row.filled) for row in rows)
        return next(at for at, row in enumerate(rows) if 2 * len(row.filled) > most or not most)
    typical = [row for row in typical if len(row.cells) == width or not spaced]
    if _has_default_names(rows):
        return 0
    first = rows.index(typical[0])
    for at, (row, following) in enumerate(pairwise(rows[: first + 2])):
        if lists_times(row) and not lists_times(following):
            return at
        if len(row.words) >= len(typical[0].filled) and len(row.cells) >= width:
            break
    used = frozenset.intersection(*(row.filled for row in typical))

    # R leaves its row names out of the header. Over two columns, one word is more often a title.
    row_names = width > 2 or rows[first].cells[0] in ("0", "1") or 0 not in numeric

    def spans(row: Row) -> bool:
        if spaced:
            return len(row.cells) in (width, width - row_names)
        named = {at for at, cell in enumerate(row.cells) if cell}
        short = row_names and len(row.cells) == width - 1 == len(named)
        return short or len(used - named) <= len(used) // 2 - (len(used) == 2 and 0 in named)

    def is_worded(row: Row) -> bool:
        return bool(row.words & numeric or (row.words and len(row.cells) == width - 1))

    candidates = [at for at in range(first) if spans(rows[at]) and is_worded(rows[at])]
    pure = [at for at in candidates if not rows[at].values]
    if not candidates:
        return None
    at = pure[-1] if pure else candidates[-1 if len(used) > 2 else 0]
    for later in candidates:
        # Names such as "time, 0.1, 1, 10" under a title of several cells.
        if later > at and len(rows[later].filled) > len(rows[at].filled) + 1:
            at = later
    while at - 1 in pure and _is_under_header(rows[at], rows[at - 1], rows[first:], numeric):
        at -= 1
    return at


def _names(header: Sequence[Row], main: int) -> list[str]:
    """Return the names on the `main` line, completed by the others where empty or repeated."""
    columns = [list(each) for each in zip_longest(*(row.cells for row in header), fillvalue="")]
    for line, below in enumerate(header[1:]):
        # A merged cell is saved in the first of the columns that it spans.
        for left, cells in pairwise(columns[1:]):
            if not cells[line] and cells[line + 1] and left[line + 1] and not _is_units(below):
                cells[line] = left[line]
    counts = Counter(cells[main] for cells in columns)
    names = [
        cells[main] if cells[main] and counts[cells[main]] == 1 else " ".join(cells)
        for cells in columns
    ]
    if len(header) > 2 and header[-1].filled == {0}:
        # Under several levels of names, pandas gives the name of the index a line of its own.
        names[0] = header[-1].cells[0]
    return [" ".join(name.split()) for name in names]


def is_pair(row: Row) -> bool:
    """Say whether a row could be a title, or a detail such as "Samples, 20"."""
    return len(row.filled) <= 2 and (row.labelled or not row.filled)


def _after_pairs(rows: Sequence[Row]) -> int:
    """Return where a wider table starts directly under a list of details, or else 0."""
    at = len(list(takewhile(is_pair, rows)))
    wider = 0 < at < len(rows) - 1 and not rows[at].values and rows[at + 1].values
    return at if wider else 0


def _has_default_names(rows: Sequence[Row]) -> bool:
    """Say whether the first row is the 0, 1, 2 that pandas writes for unnamed columns."""
    cells = list(rows[0].cells)
    names = cells[1:] if cells[0] == "" else cells
    if len(cells) < 2 or len(rows) < 2 or names != [str(at) for at in range(len(names))]:
        return False
    return cells[0] == "" or all("." in cell for cell in rows[1].cells)


def lists_times(row: Row) -> bool:
    """Say whether a row is the header of a table with a column for each year, month or day."""
    times = [row.cells[at] for at in sorted(row.values)]
    if len(times) < 2 or len(set(times)) < len(times):
        return False
    if not (row.labelled or row.cells[0] == ""):
        first = int(times[0]) if is_year(times[0]) and len(times) > 3 else 0
        return first > 0 and times == [str(first + at) for at in range(len(times))]
    if all(map(is_year, times)):
        steps = [int(later) - int(year) for year, later in pairwise(times)]
        in_order = min(steps) > 0 or max(steps) < 0
        return steps == [1] or (len(steps) > 1 and in_order and max(map(abs, steps)) <= 25)
    return len(times) > 2 and all(is_date(each) and not is_number(each) for each in times)


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    units = [cell for cell in cells if _UNIT.fullmatch(cell)]
    return not row.values and bool(row.words) and 2 * len(units) >= len(cells)


def shape(label: str) -> str:
    """Return what labels such as "Site 1" and "Site 12" have in common."""
    return re.sub(r"\d+", "0", label)


def is_spoilt(row: Row, data: Sequence[Row], numeric: frozenset[int]) -> bool:
    """Say whether a row of words is data: its labels recur, or it has a number such as "<5"."""
    words = {at: row.cells[at] for at in row.words}
    return any(_SPOILT_NUMBER.fullmatch(words[at]) for at in row.words & numeric) or any(
        other.cells != row.cells and shape(other.cells[at]) == shape(words[at])
        for other in data
        for at in row.words & other.words
    )


def _is_under_header(row: Row, above: Row, data: Sequence[Row], numeric: frozenset[int]) -> bool:
    """Say whether a row of words is labels or spoilt data, and the row above it has the names."""
    if row.line != above.line + 1 or len(above.filled) < len(row.filled):
        return False
    if len({above.cells[at] for at in above.filled}) < len(above.filled):
        return False
    fewer = len({row.cells[at] for at in row.filled}) < len(above.filled)
    return fewer or _is_units(row) or is_spoilt(row, data, numeric)

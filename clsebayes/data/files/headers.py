"""Telling a table's header from the titles above it and the data below."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile

from clsebayes.data.files.records import is_value
from clsebayes.data.spelling.numerals import MISSING

_COLUMNS_SEEN = 60
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%°$€£#-].{0,3}|[kcmµμnd]?(?:g|m|l|s|mol|pa|v|w|j|hz)[23²³]?(?:/\S+)?"
    r"|[a-z]{1,3}/\S+"
    r"|units?|yrs?|years|days|months|weeks|hours|hrs?|h|min|sec|deg ?[cf]?|k|pp[mb]|pcs|usd|eur|gbp"
    r"|percent|ha|rfu|a\.u\.|y{2,4}(?:\W?mm(?:\W?dd)?)?|individuals|text|number|numeric|integer",
    re.IGNORECASE,
)
_SPOILT_NUMBER = re.compile(r"(?:.* |[<>~≈≤≥]=?)?-?\d[\d.,]*(?:[ *?+].*)?")
_RULE = re.compile(r"[-=_+:| ]*")


@dataclass(frozen=True)
class Row:
    """A line near the top of a file, with the positions of its values and its words."""

    line: int
    cells: Sequence[str]
    values: frozenset[int]
    words: frozenset[int]

    @property
    def filled(self) -> frozenset[int]:
        return self.values | self.words


def classify(line: int, cells: Sequence[str]) -> Row:
    """Sort the cells of a line into values, words and neither."""
    seen = dict(enumerate(cells[:_COLUMNS_SEEN]))
    values = frozenset(at for at, cell in seen.items() if is_value(cell))
    present = frozenset(at for at, cell in seen.items() if cell.casefold() not in MISSING)
    return Row(line, cells, values, present - values)


def is_rule(cells: Sequence[str]) -> bool:
    """Say whether a line is a ruled one, as under a header in Markdown."""
    text = "".join(cells)
    return ("---" in text or "===" in text) and _RULE.fullmatch(text) is not None


@dataclass(frozen=True)
class Heading:
    """Where a table starts.

    Attributes
    ----------
    header
        The row of names, if there is one.
    start
        The line from which the data run, counted from 0.
    numeric
        The positions of the columns that hold numbers or dates.
    width
        The usual number of cells in a line of data.
    units
        The lines under the header that hold units or further labels.
    """

    header: Row | None
    start: int
    numeric: frozenset[int]
    width: int
    units: tuple[int, ...] = ()


def find_heading(rows: Sequence[Row], spaced: bool, stated: int | None) -> Heading:
    """Find the header among the first rows of a file.

    The commonest pattern of values marks the data. The header is the nearest row above them
    that has words where they have values.

    Parameters
    ----------
    rows
        The first rows that are neither empty nor comments.
    spaced
        Whether cells are set apart by spaces, so that any title has many of them.
    stated
        The header's line from 1, or 0 for none, if the user gave it.
    """
    if stated:
        rows = [row for row in rows if row.line >= stated - 1]
    elif stated is None:
        rows = rows[_after_details(rows) :]
    below = rows[1:] if stated else rows
    patterns = Counter(row.values for row in below if row.values)
    numeric = max(patterns, key=lambda each: patterns[each] * len(each), default=frozenset[int]())
    typical = [row for row in below if row.values == numeric] or rows
    width = Counter(len(row.cells) for row in typical).most_common(1)[0][0]
    if stated == 0:
        return Heading(None, rows[0].line, numeric, width)
    if stated:
        return _with_units(rows, 0, numeric, width)
    if not numeric:
        most = max(len(row.filled) for row in rows)
        top = next(row for row in rows if 2 * len(row.filled) > most or not most)
        return Heading(top, top.line + 1, numeric, width)

    typical = [row for row in typical if len(row.cells) == width or not spaced]
    if _has_default_names(rows):
        return Heading(rows[0], rows[0].line + 1, numeric, width)
    first = rows.index(typical[0])
    for row, following in pairwise(rows[: first + 2]):
        if len(row.words) >= len(typical[0].filled):
            break
        if _lists_years(row) and not _lists_years(following):
            return Heading(row, row.line + 1, numeric, width)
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
        # Whatever has a value where the data have one, or marks one as missing, is data.
        top = next(
            row
            for row in rows
            if not row.words
            or row is rows[first]
            or (not row.words & numeric and len(row.cells) == width and row.values)
        )
        return Heading(None, top.line, numeric, width)
    at = pure[-1] if pure else candidates[-1 if len(used) > 2 else 0]
    for later in candidates:
        # Names such as "time, 0.1, 1, 10" under a title of several cells.
        if later > at and len(rows[later].filled) > len(rows[at].filled) + 1:
            at = later
    while at - 1 in pure and _is_under_header(rows[at], rows[at - 1], rows[first:], numeric):
        at -= 1
    return _with_units(rows, at, numeric, width)


def _after_details(rows: Sequence[Row]) -> int:
    """Return where the table starts if pairs such as "Samples, 20" stand above it."""
    widest = 0
    for at, row in enumerate(rows[:-1]):
        if (
            widest
            and not row.values
            and len(row.words) > 1
            and rows[at + 1].values
            and (len(row.words) > widest or row.line > rows[at - 1].line + 1)
        ):
            return at if row.cells != rows[0].cells else 0
        if len(row.filled) > 2 or min(row.filled, default=-1) in row.values:
            break
        widest = max(widest, len(row.filled))
    return 0


def _has_default_names(rows: Sequence[Row]) -> bool:
    """Say whether the first row is the 0, 1, 2 that pandas writes for unnamed columns."""
    cells = list(rows[0].cells)
    names = cells[1:] if cells[0] == "" else cells
    if len(cells) < 2 or len(rows) < 2 or names != [str(at) for at in range(len(names))]:
        return False
    return cells[0] == "" or all("." in cell for cell in rows[1].cells)


def _lists_years(row: Row) -> bool:
    """Say whether a row is the header of a table with a column for each year."""
    years = [row.cells[at] for at in sorted(row.values)]
    if len(years) < 2 or not row.words or not re.fullmatch(r"(?:18|19|20)\d\d", years[0]):
        return False
    return years == [str(int(years[0]) + at) for at in range(len(years))]


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    units = [cell for cell in cells if _UNIT.fullmatch(cell)]
    return not row.values and bool(row.words) and 2 * len(units) >= len(cells)


def _without_digits(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def _is_under_header(row: Row, above: Row, data: Sequence[Row], numeric: frozenset[int]) -> bool:
    """Say whether a row of words is units or spoilt data, and the row above it the header."""
    if row.line != above.line + 1 or len(above.filled) < len(row.filled):
        return False
    if len({above.cells[at] for at in above.filled}) < len(above.filled):
        return False
    words = {at: row.cells[at] for at in row.words}
    recurs = any(
        other.cells != row.cells and _without_digits(other.cells[at]) == _without_digits(word)
        for other in data
        for at, word in words.items()
        if at in other.words
    )
    spoilt = any(_SPOILT_NUMBER.fullmatch(word) for at, word in words.items() if at in numeric)
    repeats = len(set(words.values())) < len(words)
    return recurs or spoilt or repeats or _is_units(row) or len(row.filled) < len(above.filled)


def _with_units(rows: Sequence[Row], at: int, numeric: frozenset[int], width: int) -> Heading:
    def is_label(row: Row) -> bool:
        stub = width > 1 and 0 in numeric & row.words and not row.values
        dashes = set(row.cells) - {""} == {"-"}
        return stub or dashes or bool(row.words & numeric and _is_units(row))

    units = tuple(row.line for row in takewhile(is_label, rows[at + 1 : at + 3]))
    return Heading(rows[at], max((rows[at].line, *units)) + 1, numeric, width, units)

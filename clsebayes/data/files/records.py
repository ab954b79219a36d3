"""Text as lines and cells: the delimiter, comments, and lines that belong together."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from clsebayes.data.spelling.dates import is_date
from clsebayes.data.spelling.numerals import MISSING, is_number
from clsebayes.errors import DataError

# No text holds this character, so with it as the delimiter each line is one cell.
SINGLE_COLUMN = "\x1f"
SAMPLE = 400
Places = NDArray[np.int64]
_COLUMNS_SEEN = 60
_RULE = re.compile(r"[-=_+:| ]*")
_DELIMITERS = ("\t", ";", "|", ",", " ", SINGLE_COLUMN)
_QUOTED = re.compile(r'(?<![^\s,;|])"((?:[^"]|"")*+)"(?![^\s,;|])')
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)


def split(record: str, delimiter: str) -> list[str]:
    """Return the cells of a record, without their quotes and padding."""
    if '"' not in record:
        cells = record.split(delimiter)
    else:
        try:
            cells = next(csv.reader([record], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = record.split(delimiter)
        if delimiter == " ":
            return cells
    return [cell.strip() for cell in cells if cell or delimiter != " "]


def is_value(cell: str) -> bool:
    """Say whether a cell holds a number or a date."""
    return cell.casefold() not in MISSING and len(cell) < 400 and (is_number(cell) or is_date(cell))


def is_comment(line: str) -> bool:
    """Say whether a line is a comment, and not a spreadsheet's error such as #N/A."""
    line = line.lstrip()
    if line.startswith(("```", "//")):
        return True
    return (
        line.startswith("#") and re.split(r"[,;\s]", line, maxsplit=1)[0].casefold() not in MISSING
    )


@dataclass(frozen=True)
class Row:
    """A line, counted from 0, with the positions of its values and its words."""

    line: int
    cells: Sequence[str]
    values: frozenset[int]
    words: frozenset[int]

    @classmethod
    def of(cls, line: int, cells: Sequence[str]) -> "Row":
        seen = dict(enumerate(cells[:_COLUMNS_SEEN]))
        values = frozenset(at for at, cell in seen.items() if is_value(cell))
        present = frozenset(at for at, cell in seen.items() if cell.casefold() not in MISSING)
        return cls(line, cells, values, present - values)

    @property
    def filled(self) -> frozenset[int]:
        return self.values | self.words

    @property
    def labelled(self) -> bool:
        """Whether the first cell that is filled holds a word."""
        return min(self.filled, default=-1) in self.words


@dataclass(frozen=True, eq=False)
class Page:
    """A text file or one sheet, with its lines sorted by kind and counted from 0.

    Attributes
    ----------
    name, unit
        What messages call the file, and one of its lines.
    text
        Each line's record. A line that continues a quoted cell has "".
    content
        The lines that are neither empty, nor comments, nor ruled.
    lone
        Those of them that have a single cell, as a title does.
    """

    name: str
    unit: str
    delimiter: str
    text: list[str]
    content: Places
    lone: Places
    empty: Places
    comments: Places

    def row(self, line: int) -> Row:
        return Row.of(int(line), split(self.text[line], self.delimiter))

    def places(self, lines: Sequence[int] | Places) -> str:
        """Return "line 3", "lines 1 to 4" or "lines 3, 8, 9 and 2 more", counted from 1."""
        if len(lines) == 1:
            return f"{self.unit} {lines[0] + 1}"
        if lines[-1] - lines[0] == len(lines) - 1:
            return f"{self.unit}s {lines[0] + 1} to {lines[-1] + 1}"
        more = f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
        return f"{self.unit}s {', '.join(str(line + 1) for line in lines[:3])}{more}"


def as_page(lines: list[str], delimiter: str, header: int | None, name: str, unit: str) -> Page:
    """Sort the lines of a text by kind. That of a stated `header` is content, however it looks."""
    records = _as_records(lines, delimiter, name)
    text = [record or "" for record in records]
    padding = f' \t\u00a0"{delimiter}'
    # One quick pass sets the ordinary rows aside, as there may be millions.
    odd = [
        at
        for at, line in enumerate(text)
        if delimiter not in (bare := line.strip(padding)) or bare[0] in "#`/=" or "---" in bare
    ]
    empty: list[int] = []
    absent: list[int] = []
    comments, lone = [], []
    for at in odd:
        if not (bare := text[at].strip(padding)):
            (absent if records[at] is None else empty).append(at)
        elif bare[0] in "#`/" and at + 1 != header and is_comment(text[at]):
            comments.append(at)
        elif ("---" in bare or "===" in bare) and _is_rule(text[at], delimiter):
            absent.append(at)
        elif delimiter != SINGLE_COLUMN and delimiter not in bare:
            lone.append(at)
    if len(text) - len(empty) - len(absent) - len(comments) <= 1:
        # Rows labelled #1, #2 and so on.
        comments = [at for at in comments if not re.match(r"#\w", text[at])]
    content = np.delete(np.arange(len(text)), [*empty, *comments, *absent])
    kinds = (np.array(each, dtype=np.int64) for each in (lone, empty, comments))
    return Page(name, unit, delimiter, text, content, *kinds)


def _is_rule(record: str, delimiter: str) -> bool:
    """Say whether a line with three dashes is ruled, as under a header in Markdown."""
    return len(record) > 3 and _RULE.fullmatch("".join(split(record, delimiter))) is not None


def declared_delimiter(line: str) -> str | None:
    """Return the delimiter of a first line such as "sep=;", which Excel reads."""
    declared = _DECLARED.fullmatch(line)
    return declared[1] if declared else None


def find_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that splits the most lines into values, under a header as wide."""
    sample = list(islice((line for line in lines if line.strip() and not is_comment(line)), SAMPLE))
    text = "\n".join(line[:2000] for line in (sample if len(sample) > 1 else lines[:SAMPLE]))
    # What stands between quotes says nothing about the delimiter, unless it is a value.
    sample = [line.strip(" ") for line in _QUOTED.sub(_hidden, text).split("\n") if line.strip()]
    trials = {delimiter: _try(sample, delimiter) for delimiter in _DELIMITERS}
    best = max(len(trial.data) for trial in trials.values())
    if not any(trials[each].data for each in _DELIMITERS if each != " "):
        # A table of words, whose spaces may set a number apart, as in "A1,Sample 1".
        for each in _DELIMITERS[:4]:
            if trials[each].even >= max(0.9 * len(sample), 2):
                return each
    if not best:
        return SINGLE_COLUMN
    # A delimiter other than the space rarely sets values apart by chance.
    able = [
        each
        for each, trial in trials.items()
        if len(trial.data) >= (0.8 if each in (" ", SINGLE_COLUMN) else 0.4) * best
    ]
    data = set().union(*(trials[each].data for each in able))
    headed = [each for each in able if trials[each].words - data]
    if not headed and len(trials[SINGLE_COLUMN].data) > len(trials[able[0]].data):
        return SINGLE_COLUMN
    return (headed or able)[0]


def _hidden(quoted: re.Match[str]) -> str:
    return "0" if is_value(quoted[1].strip()) else "word"


@dataclass(frozen=True)
class _Trial:
    """Under one delimiter: the lines with values, those as wide without, and how many agree."""

    data: set[int]
    words: set[int]
    even: int


def _try(lines: Sequence[str], delimiter: str) -> _Trial:
    rows = {at: split(_spaced(line, delimiter), delimiter) for at, line in enumerate(lines)}
    rows = {at: row for at, row in rows.items() if len(row) > 1 or delimiter == SINGLE_COLUMN}
    valued = {at for at, row in rows.items() if any(map(is_value, row))}
    widths = Counter(len(rows[at]) for at in sorted(valued, reverse=True))
    width = widths.most_common(1)[0][0] if widths else 0
    return _Trial(
        # Prose has spaces too, so only lines of the usual width speak for them.
        {at for at in valued if delimiter != " " or len(rows[at]) == width},
        {at for at, row in rows.items() if at not in valued and len(row) >= width},
        max(Counter(map(len, rows.values())).values(), default=0),
    )


def _spaced(line: str, delimiter: str) -> str:
    return line.replace("\t", " ").strip() if delimiter == " " else line


def _as_records(lines: list[str], delimiter: str, name: str) -> list[str | None]:
    """Return one entry for each line: its record, or None if it continues a quoted cell."""
    records: list[str | None] = (
        [_spaced(line, delimiter) for line in lines] if delimiter == " " else list(lines)
    )
    mark = re.escape(delimiter)
    cell = rf' *+(?:"(?:[^"]|"")*+"[^{mark}]*+|[^"{mark}][^{mark}]*+|)'
    closed = re.compile(rf"{cell}(?:{mark}{cell})*+").fullmatch
    for at in [at for at, line in enumerate(lines) if '"' in line]:
        record = records[at]
        if record is None or closed(record) or is_comment(record):
            continue
        for following in range(at + 1, min(at + 100, len(lines))):
            record += " " + lines[following]
            records[following] = None
            if '"' in lines[following] and closed(record):
                break
        else:
            record = None
        # A quote that really ends a cell is followed by a delimiter or the end of the line.
        if record is None or not re.match(rf'(?:[^"]|"")*+" *(?:{mark}|$)', lines[following]):
            raise DataError(
                f"Line {at + 1} of {name} opens a quotation mark that is never closed. Close it "
                "or remove it."
            )
        records[at] = record
    return records

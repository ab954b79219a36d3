"""Text as lines and cells: the delimiter, comments, and lines that belong together."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from clsebayes import limits
from clsebayes.data.spelling.dates import is_date
from clsebayes.data.spelling.numerals import MISSING, is_number
from clsebayes.errors import DataError, LimitError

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
    def has_number(self) -> bool:
        return any(is_number(self.cells[at]) for at in self.values)

    @property
    def labelled(self) -> bool:
        """Whether the first cell that is filled holds a word."""
        return min(self.filled, default=-1) in self.words


@dataclass(frozen=True, eq=False)
class Page:
    """A text file or one sheet, with its lines sorted by kind and counted from 0.

    Attributes
    ----------
    name, sheet, unit
        What messages call the file, the sheet of a workbook, and one of its lines.
    text
        Each line's record. A line that continues a quoted cell has "".
    content
        The lines that are neither empty, nor comments, nor ruled.
    lone
        Those of them that have a single cell, as a title does.
    """

    name: str
    sheet: str
    unit: str
    delimiter: str
    text: list[str]
    content: Places
    lone: Places
    empty: Places
    comments: Places

    @property
    def spaced(self) -> bool:
        """Whether spaces set cells apart, so that a title has several."""
        return self.delimiter == " "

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


def as_page(
    text: str, delimiter: str | None, header: int | None, name: str, sheet: str = ""
) -> Page:
    """Sort the lines of a text by kind. That of a stated `header` is content, however it looks."""
    lines, unit = _split_lines(text, name), "line"
    if sheet:
        top = [split(line, "\t") for line in lines[:3]]
        if all(len(cells) == 1 and ("," in cells[0] or ";" in cells[0]) for cells in top):
            # A CSV file that a spreadsheet opened with the wrong delimiter lies in column A.
            lines = [split(line, "\t")[0] for line in lines]
        else:
            delimiter, unit = "\t", "row"
    # Excel reads the delimiter from a first line such as "sep=;".
    if declared := _DECLARED.fullmatch(lines[0]):
        lines[0], delimiter = "", delimiter or declared[1]
    delimiter = delimiter or _find_delimiter(lines)
    lines = [_spaced(line, " ") for line in lines] if delimiter == " " else lines
    absent = _join_quoted(lines, delimiter, name) if '"' in text else set()
    padding = f' \t\u00a0"{delimiter}'
    # One quick pass sets the ordinary rows aside, as there may be millions.
    odd = [
        at
        for at, line in enumerate(lines)
        if delimiter not in (bare := line.strip(padding)) or bare[0] in "#`/=" or "---" in bare
    ]
    empty, comments, lone = [], [], []
    for at in sorted(set(odd) - absent):
        if not (bare := lines[at].strip(padding)):
            empty.append(at)
        elif bare[0] in "#`/" and at + 1 != header and is_comment(lines[at]):
            comments.append(at)
        elif ("---" in bare or "===" in bare) and _is_rule(lines[at], delimiter):
            absent.add(at)
        elif delimiter != SINGLE_COLUMN and delimiter not in bare:
            lone.append(at)
    if len(lines) - len(empty) - len(absent) - len(comments) <= 1:
        # Rows labelled #1, #2 and so on.
        comments = [at for at in comments if not re.match(r"#\w", lines[at])]
    content = np.delete(np.arange(len(lines)), [*empty, *comments, *absent])
    kinds = (np.array(kind, dtype=np.int64) for kind in (lone, empty, comments))
    return Page(name, sheet, unit, delimiter, lines, content, *kinds)


def _split_lines(text: str, name: str) -> list[str]:
    if (count := text.count("\n")) > limits.LINES:
        raise LimitError(
            f"{name} has {count:,} lines, past the limit of {limits.LINES:,}. Load the data "
            "yourself and pass a DataFrame."
        )
    # Labels that look alike must be alike: accents are composed, and invisible marks dropped.
    for invisible in "\ufeff\u200b\u200e\u200f":
        text = text.replace(invisible, "")
    lines = unicodedata.normalize("NFC", text).split("\n")
    if len(longest := max(lines, key=len)) > limits.LINE_CHARACTERS:
        raise LimitError(
            f"Line {lines.index(longest) + 1} of {name} is past the limit of "
            f"{limits.LINE_CHARACTERS:,} characters. Write a series down a column, with one row "
            "for each time."
        )
    return lines


def _is_rule(record: str, delimiter: str) -> bool:
    """Say whether a line with three dashes is ruled, as under a header in Markdown."""
    return len(record) > 3 and _RULE.fullmatch("".join(split(record, delimiter))) is not None


def _find_delimiter(lines: Sequence[str]) -> str:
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


def _join_quoted(lines: list[str], delimiter: str, name: str) -> set[int]:
    """Move the lines that continue a quoted cell onto its first, and return where they were."""
    moved: set[int] = set()
    for at in [at for at, line in enumerate(lines) if '"' in line and line.count('"') % 2]:
        if at in moved or is_comment(lines[at]):
            continue
        following = lines[at : at + 100]
        reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            next(reader)
        except csv.Error:
            if reader.line_num > 1 or len(following) == 1:
                raise DataError(
                    f"Line {at + 1} of {name} opens a quotation mark that is never closed. Close "
                    "it or remove it."
                ) from None
        end = at + reader.line_num
        lines[at:end] = [" ".join(lines[at:end]), *[""] * (reader.line_num - 1)]
        moved.update(range(at + 1, end))
    return moved

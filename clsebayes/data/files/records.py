"""Text as lines and cells: the delimiter, comments, and lines that belong together."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from clsebayes import limits
from clsebayes.data.files.opening import check_limit
from clsebayes.data.spelling.dates import is_date
from clsebayes.data.spelling.numerals import MISSING, is_number
from clsebayes.errors import DataError
from clsebayes.reporting.text import listed

# No text holds this character, so with it as the delimiter each line is one cell.
SINGLE_COLUMN = "\x1f"
SAMPLE = 400
Places = NDArray[np.int64]
_COLUMNS_SEEN = 60
_RULE = re.compile(r'[-=_+:|,;"\s]{4,}')
_DELIMITERS = ("\t", ";", "|", ",", " ", SINGLE_COLUMN)
_QUOTED = re.compile(r'(?<![^\s,;|])"((?:[^"]|"")*+)"(?![^\s,;|])')


def split(record: str, delimiter: str) -> list[str]:
    """Return the cells of a record, without their quotes and padding."""
    if '"' in record:
        with suppress(csv.Error):
            cells = next(csv.reader([record], delimiter=delimiter, skipinitialspace=True))
            return [cell.strip() for cell in cells]
    return [cell.strip() for cell in record.split(delimiter) if cell or delimiter != " "]


def is_value(cell: str) -> bool:
    """Say whether a cell holds a number or a date."""
    return cell.casefold() not in MISSING and len(cell) < 400 and (is_number(cell) or is_date(cell))


def _is_comment(line: str) -> bool:
    """Say whether a line is a comment, and not a spreadsheet's error such as #N/A."""
    first = re.match(r"\s*((?:#|//|```)[^,;\s]*)", line)
    return first is not None and first[1].casefold() not in MISSING


class Row:
    """A line, with the positions of its `values` and its `words`, which together are `filled`."""

    def __init__(self, line: int, cells: list[str]) -> None:
        self.line, self.cells = line, cells
        seen = enumerate(cells[:_COLUMNS_SEEN])
        self.filled = frozenset(at for at, cell in seen if cell.casefold() not in MISSING)
        self.values = frozenset(at for at in self.filled if is_value(cells[at]))
        self.words = self.filled - self.values
        self.labelled = min(self.filled, default=-1) in self.words


class Page:
    """A text file or one sheet, with its lines counted from 0 and sorted by kind.

    `text` has each line's record, and "" for a line that continues a quoted cell. The `content`
    is the lines that are neither `empty`, nor `comments`, nor ruled; that of a stated header is
    no comment. The `lone` ones among them have a single cell, as a title does.
    """

    def __init__(
        self, text: str, delimiter: str | None, header: int | None, name: str, sheet: str
    ) -> None:
        self.name, self.sheet, self.unit = name, sheet, "line"
        lines = _split_lines(text, name)
        top = [split(line, "\t") for line in lines[:3]]
        if sheet and all(len(cells) == 1 and re.search("[,;]", cells[0]) for cells in top):
            # A CSV file that a spreadsheet opened with the wrong delimiter lies in column A.
            lines = [split(line, "\t")[0] for line in lines]
        elif sheet:
            delimiter, self.unit = "\t", "row"
        # Excel reads the delimiter from a first line such as "sep=;".
        if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
            lines[0], delimiter = "", delimiter or declared[1]
        self.delimiter = delimiter = delimiter or _find_delimiter(lines)
        # Where spaces set cells apart, a title has any number of them.
        self.spaced = delimiter == " "
        self.text = lines = _padded_by(delimiter, lines)
        absent = _join_quoted(lines, delimiter, name) if '"' in text else set()
        padding = f' \t\u00a0"{delimiter}'
        empty, comments, lone = [], [], []
        for at, line in enumerate(lines):
            if not (bare := line.strip(padding)):
                empty.append(at)
            elif bare[0] in "#`/" and at + 1 != header and _is_comment(line):
                comments.append(at)
            elif ("---" in bare or "===" in bare) and _RULE.fullmatch(line):
                absent.add(at)
            elif delimiter not in bare and delimiter != SINGLE_COLUMN:
                lone.append(at)
        self.empty = np.array(sorted(set(empty) - absent), dtype=np.int64)
        if len(lines) - len(self.empty) - len(absent) - len(comments) <= 1:
            # Rows labelled #1, #2 and so on.
            comments = [at for at in comments if not re.match(r"#\w", lines[at])]
        self.lone, self.comments = np.array(lone, np.int64), np.array(comments, np.int64)
        self.content = np.delete(np.arange(len(lines)), [*empty, *comments, *absent])

    def cells(self, line: int) -> list[str]:
        return split(self.text[line], self.delimiter)

    def row(self, line: int) -> Row:
        return Row(int(line), self.cells(line))

    def places(self, lines: Sequence[int] | Places) -> str:
        """Return "line 3", "lines 1 to 4" or "lines 3, 8, 9 and 2 more", counted from 1."""
        if len(lines) == 1:
            return f"{self.unit} {lines[0] + 1}"
        if lines[-1] - lines[0] == len(lines) - 1:
            return f"{self.unit}s {lines[0] + 1} to {lines[-1] + 1}"
        return f"{self.unit}s {listed([str(line + 1) for line in lines], 3)}"


def _split_lines(text: str, name: str) -> list[str]:
    check_limit(f"The number of lines of {name}", text.count("\n"), limits.LINES)
    # Labels that look alike must be alike: accents are composed, and invisible marks dropped.
    for invisible in "\ufeff\u200b\u200e\u200f":
        text = text.replace(invisible, "")
    lines = unicodedata.normalize("NFC", text).split("\n")
    check_limit(f"The length of a line of {name}", max(map(len, lines)), limits.LINE_CHARACTERS)
    return lines


def _padded_by(delimiter: str, lines: list[str]) -> list[str]:
    """Return lines in which a tab counts as a space, if that is the delimiter."""
    return [line.replace("\t", " ").strip() for line in lines] if delimiter == " " else lines


def _find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that splits the most lines into values, under a header as wide."""
    sample = list(islice((x for x in lines if x.strip() and not _is_comment(x)), SAMPLE))
    text = "\n".join(line[:2000] for line in (sample if len(sample) > 1 else lines[:SAMPLE]))
    # What stands between quotes says nothing about the delimiter, unless it is a value.
    text = _QUOTED.sub(lambda quoted: "0" if is_value(quoted[1].strip()) else "word", text)
    sample = [line.strip(" ") for line in text.split("\n") if line.strip()]
    # Under each delimiter, the lines with values, and those as wide without.
    data, worded = {}, {}
    for mark in _DELIMITERS:
        cells = enumerate(split(line, mark) for line in _padded_by(mark, sample))
        rows = {at: row for at, row in cells if len(row) > 1 or mark == SINGLE_COLUMN}
        valued = {at: len(row) for at, row in rows.items() if any(map(is_value, row))}
        width = Counter(reversed(valued.values())).most_common(1)[0][0] if valued else 0
        # Prose has spaces too, so only lines of the usual width speak for them.
        data[mark] = {at for at in valued if mark != " " or valued[at] == width}
        worded[mark] = {at for at, row in rows.items() if at not in valued and len(row) >= width}
    best = max(map(len, data.values()))
    if not any(data[mark] for mark in _DELIMITERS if mark != " "):
        # A table of words, whose spaces may set a number apart, as in "A1,Sample 1".
        common = [x for x in _DELIMITERS[:4] if len(worded[x]) >= max(0.9 * len(sample), 2)]
        if common or not best:
            return [*common, SINGLE_COLUMN][0]
    # A delimiter other than the space rarely sets values apart by chance.
    least = dict.fromkeys(_DELIMITERS, 0.4) | {" ": 0.8, SINGLE_COLUMN: 0.8}
    able = [mark for mark in _DELIMITERS if len(data[mark]) >= least[mark] * best]
    data_lines = set().union(*(data[mark] for mark in able))
    headed = [mark for mark in able if worded[mark] - data_lines]
    if not headed and len(data[SINGLE_COLUMN]) > len(data[able[0]]):
        return SINGLE_COLUMN
    return (headed or able)[0]


def _join_quoted(lines: list[str], delimiter: str, name: str) -> set[int]:
    """Move the lines that continue a quoted cell onto its first, and return where they were."""
    moved: set[int] = set()
    for at, line in enumerate(lines):
        if line.count('"') % 2 == 0 or _is_comment(line):
            continue
        following = lines[at : at + 100]
        reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            next(reader)
        except csv.Error:
            if reader.line_num > 1 or len(following) == 1:
                raise DataError(f"Line {at + 1} of {name} leaves a quotation mark open.") from None
        end = at + reader.line_num
        lines[at:end] = [" ".join(lines[at:end]), *[""] * (reader.line_num - 1)]
        moved.update(range(at + 1, end))
    return moved

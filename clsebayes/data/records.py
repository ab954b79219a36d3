"""Text as records and cells: finding the delimiter, and lines that belong together."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice

from clsebayes.data.dates import is_date
from clsebayes.data.numerals import MISSING, is_number
from clsebayes.errors import DataError

# No text holds this character, so with it as the delimiter each line is one cell.
SINGLE_COLUMN = "\x1f"
SAMPLE = 400
_DELIMITERS = ("\t", ";", "|", ",", " ", SINGLE_COLUMN)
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


def declared_delimiter(line: str) -> str | None:
    """Return the delimiter of a first line such as "sep=;", which Excel reads."""
    declared = _DECLARED.fullmatch(line)
    return declared[1] if declared else None


def find_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that splits the most lines into values, under a header as wide."""
    sample = list(islice((line for line in lines if line.strip() and not is_comment(line)), SAMPLE))
    sample = [line[:2000].strip(" ") for line in sample or lines[:SAMPLE]]
    support, headed, consistent = {}, {}, {}
    for delimiter in _DELIMITERS:
        single = delimiter == SINGLE_COLUMN
        rows = [split(_spaced(line, delimiter), delimiter) for line in sample]
        rows = [row for row in rows if single or len(row) > 1]
        valued = [any(map(is_value, row)) for row in rows]
        widths = Counter(len(row) for row, has in zip(rows, valued, strict=True) if has)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        # Prose has spaces too, so only lines of the usual width speak for them.
        support[delimiter] = count if delimiter == " " else widths.total()
        headed[delimiter] = any(
            not has and len(row) >= width for row, has in zip(rows, valued, strict=True)
        )
        consistent[delimiter] = max(Counter(map(len, rows)).values(), default=0)
    best = max(support.values())
    for delimiter in _DELIMITERS[:4]:
        # A table of words, whose spaces may set a number apart, as in "A1,Sample 1".
        if (
            not support[delimiter]
            and consistent[delimiter] >= max(0.9 * len(sample), 2)
            and support[SINGLE_COLUMN] == support[","] == support[";"] == support["\t"] == 0
        ):
            return delimiter
    if not best:
        return SINGLE_COLUMN
    # A delimiter other than the space rarely sets values apart by chance.
    able = [
        each
        for each in _DELIMITERS
        if support[each] >= (0.8 if each in (" ", SINGLE_COLUMN) else 0.4) * best
        and (each != "," or support[each] >= support[SINGLE_COLUMN] or headed[each])
    ]
    return next((each for each in able if headed[each]), able[0])


def _spaced(line: str, delimiter: str) -> str:
    return line.replace("\t", " ").strip() if delimiter == " " else line


def as_records(lines: list[str], delimiter: str, name: str) -> list[str | None]:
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

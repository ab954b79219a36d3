"""The one reader of files."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from clsebayes import limits
from clsebayes.data.files.body import Body, find_body, places
from clsebayes.data.files.cells import Typed, type_columns
from clsebayes.data.files.opening import ZIP, FileSource, decode, name_of, only_member, read_bytes
from clsebayes.data.files.records import as_records, declared_delimiter, find_delimiter, split
from clsebayes.data.files.totals import (
    confirm_labelled,
    ends_in_sums,
    labelled_totals,
    unlabelled_error,
    without_rows,
)
from clsebayes.data.files.workbooks import is_workbook, sheet_text
from clsebayes.data.spelling.names import ROW_NAMES
from clsebayes.data.spelling.source import ATTRIBUTE, Source
from clsebayes.errors import DataError, LimitError, OptionError, check_choice

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ","}
_DELIMITER_NAMES |= {"semicolon": ";", "pipe": "|"}


def read_table(
    source: FileSource,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    missing: str | float | Sequence[str | float] = (),
    totals: Literal["drop", "keep"] | None = None,
) -> pd.DataFrame:
    """Read a table from delimited text or a workbook, however it was saved.

    Each option is found from the file unless it is given. A column that could be read in two
    ways, or has text among its numbers, stays as text, and a fit that uses it says what is wrong.

    Parameters
    ----------
    source
        A path, "-" for standard input, an open file, or bytes. It may be compressed.
    sheet
        A workbook's sheet, by name or by number from 1. By default the only one with a table.
    encoding
        The encoding of a text file, such as "cp1251".
    delimiter
        The character between cells, or "tab" or "space".
    decimal
        The decimal mark, "." or ",". The other may separate thousands.
    dayfirst
        Whether 01/02/2024 is in February.
    header
        The line that holds the column names, counted from 1, or 0 if there is none.
    missing
        Further marks of a missing value, such as -999.
    totals
        Whether to "drop" or "keep" rows that look like totals.

    Returns
    -------
    pandas.DataFrame
        The rows in the file's order. ``attrs["source"].notes`` says what was skipped or guessed.

    Examples
    --------
    >>> import clsebayes as cb
    >>> table = cb.read_table(b"Census\\nyear;mass\\n1990;1,5\\n1991;2,25\\n")
    >>> table["mass"].tolist()
    [1.5, 2.25]
    """
    delimiter = _DELIMITER_NAMES.get(delimiter or "", delimiter)
    _check_options(delimiter, decimal, header, totals)
    marks = [
        each.strip() if isinstance(each, str) else str(each).replace(".", decimal or ".")
        for each in np.atleast_1d(np.array(missing, dtype=object))
    ]
    name = name_of(source)
    lines, from_sheet, notes = _lines(source, name, sheet, encoding, decimal)
    unit = "row" if from_sheet else "line"
    if (declared := declared_delimiter(lines[0])) is not None:
        lines[0] = ""
    delimiter = "\t" if from_sheet else delimiter or declared or find_delimiter(lines)
    body = find_body(as_records(lines, delimiter, name), delimiter, header, name, unit)
    del lines
    notes += body.notes

    def parse(part: Body) -> Typed:
        return type_columns(
            part.records,
            len(part.names),
            delimiter,
            decimal=decimal,
            dayfirst=dayfirst,
            missing=marks,
            from_sheet=from_sheet,
        )

    summary = [] if totals == "keep" else labelled_totals(body, delimiter)
    kept = without_rows(body, summary) if summary else body
    typed = parse(kept)
    if summary and totals is None:
        confirm_labelled(typed.table, body, summary, delimiter, name, unit)
    elif not summary and totals != "keep" and ends_in_sums(typed.table):
        if totals is None:
            raise unlabelled_error(body.lines[-1], name, unit)
        summary = [len(body.records) - 1]
        typed = parse(kept := without_rows(body, summary))
    if summary:
        notes.append(f"Left out the totals on {places(unit, body.lines[summary])}.")

    names = _column_names(typed.table, body)
    table = typed.table[list(names)].set_axis(list(names.values()), axis=1)
    origin = Source(name)
    origin.table, origin.lines, origin.unit = table.copy(deep=False), kept.lines, unit
    origin.decimal, origin.dayfirst, origin.named = typed.decimal, dayfirst, body.named
    origin.notes = tuple(notes)
    origin.column_notes = {
        label: [f"In column {label!r}, {note}" for note in typed.notes[at]]
        for at, label in names.items()
        if typed.notes[at]
    }
    table.attrs[ATTRIBUTE] = origin
    return table


def _check_options(
    delimiter: str | None, decimal: str | None, header: int | None, totals: str | None
) -> None:
    if delimiter is not None and (
        len(delimiter) != 1
        or not delimiter.isascii()
        or delimiter in '"\r\n\x00'
        or delimiter.isalnum()
    ):
        raise OptionError(
            f'The delimiter must be one character such as ";", or "tab" or "space", '
            f"not {delimiter!r}."
        )
    if decimal is not None:
        check_choice("decimal mark", decimal, ".,")
    if header is not None and (not isinstance(header, int | np.integer) or header < 0):
        raise OptionError(
            f"header must be the line of the column names from 1, or 0 for none, not {header!r}."
        )
    if totals is not None:
        check_choice("value of totals", totals, ("drop", "keep"))


def _lines(
    source: FileSource,
    name: str,
    sheet: str | int | None,
    encoding: str | None,
    decimal: str | None,
) -> tuple[list[str], bool, list[str]]:
    """Return the lines of a file, whether they are the rows of a sheet, and notes."""
    content = read_bytes(source)
    if content.startswith(ZIP) and not is_workbook(content):
        content = only_member(content, name)
    if is_workbook(content):
        text, notes = sheet_text(content, sheet, decimal, name)
        lines = _split_lines(text, name)
        pasted = [split(line, "\t") for line in lines[:3]]
        if not all(len(cells) == 1 and ("," in cells[0] or ";" in cells[0]) for cells in pasted):
            return lines, True, notes
        # A CSV file that a spreadsheet opened with the wrong delimiter lies whole in column A.
        return [split(line, "\t")[0] for line in lines], False, notes
    if sheet is not None:
        raise OptionError(f"{name} is a text file and has no sheets. Leave out sheet= / --sheet.")
    text, notes = decode(content, encoding, name)
    opening = text[:200].lstrip().lower()
    if opening.startswith(("<!doctype", "<html", "<?xml", "<table", '{"', "[{", "{\n", "[\n")):
        kind = "HTML or XML" if opening.startswith("<") else "JSON"
        raise DataError(f"{name} holds {kind}, not a table. Save the table as CSV or xlsx.")
    return _split_lines(text, name), False, notes


def _split_lines(text: str, name: str) -> list[str]:
    if (count := text.count("\n")) > limits.LINES:
        raise LimitError(
            f"{name} has {count:,} lines, past the limit of {limits.LINES:,}. Load the data "
            "yourself and pass a DataFrame."
        )
    lines = text.split("\n")
    if len(longest := max(lines, key=len)) > limits.LINE_CHARACTERS:
        raise LimitError(
            f"Line {lines.index(longest) + 1} of {name} is past the limit of "
            f"{limits.LINE_CHARACTERS:,} characters. Write a series down a column, with one row "
            "for each time."
        )
    return lines


def _column_names(table: pd.DataFrame, body: Body) -> dict[int, str]:
    """Return the names of the columns to keep, by position."""
    used = [at for at, name in enumerate(body.names) if name or table[at].notna().any()]
    names = {at: body.names[at] or f"column{count}" for count, at in enumerate(used, 1)}
    if body.named and len(used) > 1 and body.names[used[0]] in ("", "Unnamed: 0"):
        first = table[used[0]].to_numpy()
        if first.dtype.kind == "i" and first[0] in (0, 1) and (np.diff(first) == 1).all():
            del names[used[0]]
        elif ROW_NAMES not in body.names:
            names[used[0]] = ROW_NAMES
    return names

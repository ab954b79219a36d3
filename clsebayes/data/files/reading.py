"""The one reader of files: bytes, a page of lines, its blocks, and the chosen ones as a table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from clsebayes import limits
from clsebayes.data.files.blocks import Block, split_blocks
from clsebayes.data.files.body import Body, body_of
from clsebayes.data.files.cells import Typed, type_columns
from clsebayes.data.files.choice import ALL, choose, say_which
from clsebayes.data.files.opening import ZIP, FileSource, decode, name_of, only_member, read_bytes
from clsebayes.data.files.records import Page, as_page, declared_delimiter, find_delimiter, split
from clsebayes.data.files.totals import without_totals
from clsebayes.data.files.workbooks import Workbook, is_workbook
from clsebayes.data.spelling.names import ROW_NAMES
from clsebayes.data.spelling.source import ATTRIBUTE, Source
from clsebayes.errors import DataError, LimitError, OptionError, check_choice

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ","}
_DELIMITER_NAMES |= {"semicolon": ";", "pipe": "|"}


def read_table(
    source: FileSource,
    *,
    sheet: str | int | None = None,
    table: str | int | None = None,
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
    table
        One of several tables in the file or sheet, by its number from 1 or by words of its title.
        By default the longest. "all" joins those with its header, and adds a column "table".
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
    name = name_of(source)
    with within_memory(name):
        file = File(
            read_bytes(source), name, encoding, delimiter, decimal, dayfirst, missing, totals
        )
        found = file.open(sheet, header)
        chosen = choose(found.page, found.blocks, table, first=bool(header))
        return file.read(found, chosen, titled=table == ALL)


@contextmanager
def within_memory(name: str) -> Iterator[None]:
    """Turn a lack of memory into an error that names it."""
    try:
        yield
    except MemoryError:
        raise LimitError(
            f"There is not enough memory to read {name}. Close other programs, or save only the "
            "columns and rows that are needed."
        ) from None


@dataclass(frozen=True, eq=False)
class Sheet:
    """A page with its blocks, and notes on how it was opened. A text file's has the name ""."""

    name: str
    page: Page
    blocks: list[Block]
    notes: list[str]


class File:
    """The bytes of a text or a workbook, with the options of `read_table` that hold throughout."""

    def __init__(
        self,
        content: bytes,
        name: str,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        missing: str | float | Sequence[str | float] = (),
        totals: str | None = None,
    ) -> None:
        self.delimiter = _DELIMITER_NAMES.get(delimiter or "", delimiter)
        _check_options(self.delimiter, decimal, totals)
        self.name, self.encoding, self.decimal = name, encoding, decimal
        self.dayfirst, self.totals = dayfirst, totals
        self.missing = [
            each.strip() if isinstance(each, str) else str(each).replace(".", decimal or ".")
            for each in np.atleast_1d(np.array(missing, dtype=object))
        ]
        packed = content.startswith(ZIP) and not is_workbook(content)
        self.content = only_member(content, name) if packed else content
        self.book = Workbook(self.content, name) if is_workbook(self.content) else None

    def open(self, sheet: str | int | None, header: int | None) -> Sheet:
        """Split the text, or a sheet, into its blocks."""
        if header is not None and (not isinstance(header, int | np.integer) or header < 0):
            raise OptionError(
                f"header must be the line of the names from 1, or 0 for none, not {header!r}."
            )
        title, unit = "", "line"
        notes: list[str] = []
        if self.book is None:
            lines, notes = self._text_lines(sheet)
        else:
            title = self.book.find(sheet)
            if sheet is None and len(self.book.sheets) > 1:
                notes.append(f"Read the sheet {title!r}; sheet= / --sheet chooses another.")
            lines = _split_lines(self.book.text(title, self.decimal), self.name)
            top = [split(line, "\t") for line in lines[:3]]
            if all(len(cells) == 1 and ("," in cells[0] or ";" in cells[0]) for cells in top):
                # A CSV file that a spreadsheet opened with the wrong delimiter lies in column A.
                lines = [split(line, "\t")[0] for line in lines]
            else:
                unit = "row"
        if (declared := declared_delimiter(lines[0])) is not None:
            lines[0] = ""
        delimiter = "\t" if unit == "row" else self.delimiter or declared or find_delimiter(lines)
        page = as_page(lines, delimiter, header, self.name, unit)
        return Sheet(title, page, split_blocks(page, header), notes)

    def read(self, sheet: Sheet, blocks: list[Block], titled: bool = False) -> pd.DataFrame:
        """Return blocks with one header as a table, with a column of their titles if `titled`."""
        page, named = sheet.page, bool(blocks[0].heading.names)
        body, typed = without_totals(body_of(page, blocks), self.totals, self._parse)
        names = _column_names(typed.table, body.names, named)
        table = typed.table[list(names)].set_axis(list(names.values()), axis=1)
        if titled:
            place = np.searchsorted([block.rows[-1] for block in blocks], body.lines)
            table.insert(0, "table", _titles(blocks)[place], allow_duplicates=True)
        origin = Source(self.name)
        origin.table, origin.lines, origin.unit = table.copy(deep=False), body.lines + 1, page.unit
        origin.decimal, origin.dayfirst, origin.named = typed.decimal, self.dayfirst, named
        origin.choice = tuple(say_which(page, sheet.blocks, blocks))
        origin.notes = (*sheet.notes, *origin.choice, *body.notes)
        origin.column_notes = {
            label: [f"In column {label!r}, {note}" for note in typed.notes[at]]
            for at, label in names.items()
            if typed.notes[at]
        }
        table.attrs[ATTRIBUTE] = origin
        return table

    def _parse(self, body: Body) -> Typed:
        return type_columns(
            body.records,
            len(body.names),
            body.page.delimiter,
            decimal=self.decimal,
            dayfirst=self.dayfirst,
            missing=self.missing,
            from_sheet=body.page.unit == "row",
        )

    def _text_lines(self, sheet: str | int | None) -> tuple[list[str], list[str]]:
        name = self.name
        if sheet is not None:
            raise OptionError(
                f"{name} is a text file and has no sheets. Leave out sheet= / --sheet; "
                "table= / --table chooses among the tables of a text."
            )
        text, notes = decode(self.content, self.encoding, name)
        opening = text[:200].lstrip().lower()
        if opening.startswith(("<!doctype", "<html", "<?xml", "<table", '{"', "[{", "{\n", "[\n")):
            kind = "HTML or XML" if opening.startswith("<") else "JSON"
            raise DataError(f"{name} holds {kind}, not a table. Save the table as CSV or xlsx.")
        return _split_lines(text, name), notes


def _titles(blocks: list[Block]) -> np.ndarray:
    """Return a label for each block: its title, or its number if titles do not tell them apart."""
    titles = [block.title or str(number) for number, block in enumerate(blocks, 1)]
    if len(set(titles)) == 1:
        titles = [str(number + 1) for number in range(len(blocks))]
    elif any(block.title for block in blocks):
        for at, block in enumerate(blocks[1:]):
            titles[at + 1] = titles[at] if block.continues else titles[at + 1]
    return np.array(titles, dtype=object)


def _check_options(delimiter: str | None, decimal: str | None, totals: str | None) -> None:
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
    if totals is not None:
        check_choice("value of totals", totals, ("drop", "keep"))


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


def _column_names(table: pd.DataFrame, given: list[str], named: bool) -> dict[int, str]:
    """Return the names of the columns to keep, by position."""
    used = [at for at, name in enumerate(given) if name or table[at].notna().any()]
    names = {at: given[at] or f"column{count}" for count, at in enumerate(used, 1)}
    if named and len(used) > 1 and given[used[0]] in ("", "Unnamed: 0"):
        first = table[used[0]].to_numpy()
        if first.dtype.kind == "i" and first[0] in (0, 1) and (np.diff(first) == 1).all():
            del names[used[0]]
        elif ROW_NAMES not in given:
            names[used[0]] = ROW_NAMES
    return names

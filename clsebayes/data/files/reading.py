"""The one reader of files: bytes, a page of lines, its blocks, and the chosen ones as a table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from clsebayes.data.files.blocks import Block, split_blocks
from clsebayes.data.files.body import Body, body_of
from clsebayes.data.files.cells import Grid, Typed, type_columns
from clsebayes.data.files.choice import ALL, Table, choose, say_which
from clsebayes.data.files.opening import FileSource, decode, members, name_of, read_bytes
from clsebayes.data.files.options import Options
from clsebayes.data.files.records import as_page
from clsebayes.data.files.totals import without_totals
from clsebayes.data.files.workbooks import Workbook, as_shown, is_workbook
from clsebayes.data.spelling.names import ROW_NAMES, require_column
from clsebayes.data.spelling.source import ATTRIBUTE, Source
from clsebayes.errors import DataError, LimitError, OptionError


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
    text: str | Sequence[str] = (),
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
        The encoding of a text file, such as "cp1251", unless it is Unicode or Windows-1252.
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
    text
        Columns to keep as they are written. A fit does so unasked for its groups and levels.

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
    options = Options(encoding, delimiter, decimal, dayfirst, missing, totals, text)
    with within_memory(name := name_of(source)):
        file = File(read_bytes(source), name, options)
        chosen = choose(file.blocks(sheet, header), table, first=bool(header))
        return file.read(chosen, titled=table == ALL, by_default=sheet is None)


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


class File:
    """A text or a workbook, each of whose sheets is split into its blocks once."""

    def __init__(self, content: bytes, name: str, options: Options) -> None:
        self.name, self.options = name, options
        if not is_workbook(content) and (packed := members(content)):
            if len(packed) > 1:
                raise DataError(
                    f"{name} is an archive of {len(packed)} files, not a table. Unpack it and name "
                    "one file, or save the table as CSV or xlsx."
                )
            content = read_bytes(packed[0].read_bytes())
        self.content, self.book = content, Workbook(content, name) if is_workbook(content) else None
        self.sheets = self.book.shown if self.book else [""]
        self.opened: dict[str, list[Block]] = {}
        self._notes: list[str] = []

    def blocks(self, sheet: str | int | None, header: int | None = None) -> list[Block]:
        """Return the blocks of the text, or of a sheet."""
        if self.book is None and sheet is not None:
            raise OptionError(
                f"{self.name} is a text file and has no sheets. Leave out sheet= / --sheet; "
                "table= / --table chooses among the tables of a text."
            )
        title = self.book.find(sheet) if self.book else ""
        if title not in self.opened:
            text = self.book.text(title, self.options.decimal) if self.book else self._text()
            page = as_page(text, self.options.delimiter, header, self.name, title)
            self.opened[title] = split_blocks(page, header)
        return self.opened[title]

    def read(self, blocks: Table, titled: bool = False, by_default: bool = False) -> pd.DataFrame:
        """Return blocks with one header as a table, with a column of their titles if `titled`.

        `by_default` says that the user did not choose their sheet.
        """
        page, named, notes = blocks[0].page, bool(blocks[0].names), self._notes
        if by_default and self.book and len(self.book.sheets) > 1:
            notes = [f"Read the sheet {page.sheet!r}; sheet= / --sheet chooses another."]
        body, typed = without_totals(body_of(blocks), self.options.totals, self._parse)
        names = _column_names(typed.table, body.names, named)
        names = {at: as_shown(name) for at, name in names.items()} if page.sheet else names
        table = typed.table[list(names)].set_axis(list(names.values()), axis=1)
        if titled:
            place = np.searchsorted([block.rows[-1] for block in blocks], body.lines)
            table.insert(0, "table", _titles(blocks)[place], allow_duplicates=True)
        origin, single = Source(self.name), table.columns.drop_duplicates(keep=False)
        origin.table, origin.lines, origin.unit = table.copy(deep=False), body.lines + 1, page.unit
        origin.decimal, origin.dayfirst, origin.named = typed.decimal, self.options.dayfirst, named
        origin.cells = {
            x: partial(typed.grid.written, at) for at, x in names.items() if x in single
        }
        origin.choice = tuple(say_which(self.opened[page.sheet], blocks))
        origin.notes = (*notes, *origin.choice, *body.notes)
        origin.column_notes = {
            name: [f"In column {name!r}, {note}" for note in typed.notes[at]]
            for at, name in names.items()
        }
        table.attrs[ATTRIBUTE] = origin
        return table

    def _parse(self, body: Body) -> Typed:
        names = [name or f"column{count}" for count, name in enumerate(body.names, 1)]
        labels = [require_column(name, names, "text=") for name in self.options.text]
        return type_columns(Grid(body), self.options, labels)

    def _text(self) -> str:
        text, self._notes = decode(self.content, self.options.encoding, self.name)
        opening = text[:200].lstrip().lower()
        if opening.startswith(("<!doctype", "<html", "<?xml", "<table", '{"', "[{", "{\n", "[\n")):
            kind = "HTML or XML" if opening.startswith("<") else "JSON"
            raise DataError(
                f"{self.name} holds {kind}, not a table. Save the table as CSV or xlsx."
            )
        return text


def _titles(blocks: list[Block]) -> np.ndarray:
    """Return a label for each block: its title, or its number if titles do not tell them apart."""
    titles = [block.title or str(number) for number, block in enumerate(blocks, 1)]
    if len(set(titles)) == 1:
        titles = [str(number + 1) for number in range(len(blocks))]
    elif any(block.title for block in blocks):
        for at, block in enumerate(blocks[1:]):
            titles[at + 1] = titles[at] if block.continues else titles[at + 1]
    return np.array(titles, dtype=object)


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

"""The one reader of files: bytes, a page of lines, its blocks, and the chosen ones as a table."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from clsebayes.data.files.blocks import ALL, Block, Table, choose, say_which, split_blocks
from clsebayes.data.files.body import Body
from clsebayes.data.files.cells import Options
from clsebayes.data.files.opening import FileSource, decode, members, name_of, read_bytes
from clsebayes.data.files.records import Page
from clsebayes.data.files.workbooks import Workbook, as_shown, is_workbook
from clsebayes.data.spelling.names import ROW_NAMES
from clsebayes.data.spelling.source import ATTRIBUTE, Source
from clsebayes.errors import DataError, LimitError, OptionError
from clsebayes.reporting.progress import with_progress


@with_progress("Reading")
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
    """Return the table in a delimited text or a workbook, with its rows in the file's order.

    Each option is found from the file unless it is given. A column that could be read in two
    ways, or has text among its numbers, stays as text, and a fit that uses it says what is wrong.
    The DataFrame's ``attrs["source"].notes`` says what was skipped or guessed.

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

    Examples
    --------
    >>> import clsebayes as cb
    >>> table = cb.read_table(b"Census\\nyear;mass\\n1990;1,5\\n1991;2,25\\n")
    >>> table["mass"].tolist()
    [1.5, 2.25]
    """
    options = Options(encoding, delimiter, decimal, dayfirst, missing, totals, text)
    with within_memory(name := name_of(source)):
        file = File(read_bytes(source), name, options, sheet)
        return file.read(choose(file.blocks(sheet, header), table, bool(header)), table == ALL)


@contextmanager
def within_memory(name: str) -> Iterator[None]:
    """Turn a lack of memory into an error that names it."""
    try:
        yield
    except MemoryError:
        raise LimitError(f"There is not enough memory to read {name}. Save less in it.") from None


class File:
    """A text or a workbook, each of whose `sheets` is split into blocks once. A text has one."""

    def __init__(
        self, content: bytes, name: str, options: Options, sheet: str | int | None = None
    ) -> None:
        self.name, self.options = name, options
        if not is_workbook(content) and (packed := members(content)):
            if len(packed) > 1:
                raise DataError(f"{name} is an archive of {len(packed)} files. Unpack one of them.")
            content = read_bytes(packed[0].read_bytes())
        self.book = Workbook(content, name) if is_workbook(content) else None
        if not self.book and sheet is not None:
            raise OptionError(f"{name} is a text file and has no sheets. Use table= / --table.")
        self._text, self._notes = ("", []) if self.book else decode(content, options.encoding, name)
        if re.match(r'(?i)\s*(<(!doctype|html|\?xml|table)|\{["\n]|\[[{\n])', self._text):
            raise DataError(f"{name} holds HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
        self._picks_sheet = bool(self.book and len(self.book.sheets) > 1 and sheet is None)
        self.sheets = self.book.shown if self.book else [""]
        self.opened: dict[str, list[Block]] = {}

    def blocks(self, sheet: str | int | None, header: int | None = None) -> list[Block]:
        """Return the blocks of the text, or of a sheet."""
        title = self.book.find(sheet) if self.book else ""
        if title not in self.opened:
            text = self.book.text(title, self.options.decimal or ".") if self.book else self._text
            page = Page(text, self.options.delimiter, header, self.name, title)
            self.opened[title] = split_blocks(page, header)
        return self.opened[title]

    def read(self, blocks: Table, titled: bool = False) -> pd.DataFrame:
        """Return blocks with one header as a table, with a column of their titles if `titled`."""
        body, page, heading = Body(blocks), blocks[0].page, blocks[0].heading
        grid, everything = body.typed(self.options), self.opened[page.sheet]
        names = _column_names(grid.table, body.names, bool(heading.names))
        names = {at: as_shown(name) for at, name in names.items()} if page.sheet else names
        table = grid.table[list(names)].set_axis(list(names.values()), axis=1)
        if titled:
            place = np.searchsorted([block.rows[-1] for block in blocks], body.lines)
            table.insert(0, "table", _titles(blocks)[place], allow_duplicates=True)

        used = np.concatenate([np.append(x.rows, x.heading.lines) for x in everything]).astype(int)
        text = page.content[~np.isin(page.content, used)]
        above = "Skipped {} above the table; header= / --header says where the column names are."
        body.note(above, text[text < heading.start])
        body.note("Skipped the text below the table on {}.", text[text > heading.start])
        if len(heading.lines) > 1:
            body.note("The header is on {}.", heading.lines)
        if not heading.names:
            body.note("The table has no header: {} was read as data.", [heading.start])
        if self._picks_sheet:
            self._notes = [f"Read the sheet {page.sheet!r}; sheet= / --sheet chooses another."]

        source = Source(self.name)
        source.table, source.lines, source.unit = table.copy(deep=False), body.lines + 1, page.unit
        source.decimal, source.dayfirst = grid.decimal, self.options.dayfirst
        source.named, source.choice = bool(heading.names), tuple(say_which(everything, blocks))
        source.notes = (*self._notes, *source.choice, *body.notes)
        single = table.columns.drop_duplicates(keep=False)
        source.cells = {x: partial(grid.written, at) for at, x in names.items() if x in single}
        source.column_notes = {
            name: [f"In column {name!r}, {x}" for x in grid.notes[at]] for at, name in names.items()
        }
        table.attrs[ATTRIBUTE] = source
        return table


def _titles(blocks: list[Block]) -> np.ndarray:
    """Return a label for each block: its title, or its number if titles do not tell them apart."""
    titled, titles = len({block.title for block in blocks}) > 1, [""]
    for number, block in enumerate(blocks, 1):
        own = block.title if titled and block.title else str(number)
        titles.append(titles[-1] if titled and block.continues and number > 1 else own)
    return np.array(titles[1:], dtype=object)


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

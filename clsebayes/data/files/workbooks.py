"""The sheets of a workbook, as delimited text for the reader that serves text files too."""

import csv
import datetime
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from xml.parsers import expat

from clsebayes import limits
from clsebayes.data.files.opening import check_limit, members
from clsebayes.data.spelling.names import by_name_or_number
from clsebayes.errors import DataError, suggestion

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br=["\']([A-Z]+)(\d+)["\'][^>]*(?<!/)>')
_ODS_CONTENT = frozenset({"office:value-type", "office:value", "table:formula"})


def is_workbook(content: bytes) -> bool:
    """Say whether bytes from `read_bytes` are an xlsx, xls or ods workbook."""
    parts = {member.at for member in members(content)}
    return content.startswith(_OLD_EXCEL) or bool({"xl/workbook.xml", "content.xml"} & parts)


class Workbook:
    """A workbook whose size has been checked, with the names of its `sheets` and those `shown`."""

    def __init__(self, content: bytes, name: str) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self.name = name
        with _readable(name):
            for member in members(content):
                if member.at == "content.xml":
                    _check_ods(member.read_bytes(), name)
                elif member.at.startswith("xl/") and member.suffix == ".xml":
                    _check_xlsx(member.read_bytes(), name)
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        self.sheets = list(self._book.sheet_names)
        self.shown = [
            sheet.name
            for sheet in self._book.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
        ]

    def find(self, sheet: str | int | None) -> str:
        """Return the sheet of this name or number, or else the only one with a table."""
        if sheet is not None:
            if (at := by_name_or_number(sheet, self.sheets)) is not None:
                return self.sheets[at]
            raise DataError(f"{self.name} has no sheet {sheet!r}. {suggestion(sheet, self.sheets)}")
        candidates = self.shown
        if len(candidates) > 1:
            filled = {name: rows for name in self.shown if (rows := self._rows(name, 300))}
            candidates = [
                name
                for name, rows in filled.items()
                if sum(any(isinstance(cell, int | float) for cell in row) for row in rows) >= 3
            ] or list(filled)
        if not candidates:
            raise DataError(f"{self.name} holds no data.")
        if len(candidates) > 1:
            names = ", ".join(map(repr, candidates))
            raise DataError(f"{self.name} has tables on {names}. Choose with sheet= / --sheet.")
        return candidates[0]

    def text(self, sheet: str, decimal: str) -> str:
        """Return a sheet as tab-separated text, one line for each row."""
        writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
        writer.writerows([_written(cell, decimal) for cell in row] for row in self._rows(sheet))
        return text.getvalue()

    def _rows(self, sheet: str, most: int | None = None) -> list[list]:
        """Return every row, or at `most` so many from the first that is filled."""
        with _readable(self.name):
            cells = self._book.get_sheet_by_name(sheet)
            return cells.to_python(skip_empty_area=most is not None, nrows=most)


@contextmanager
def _readable(name: str) -> Iterator[None]:
    from python_calamine import CalamineError

    try:
        yield
    except (CalamineError, expat.ExpatError, ValueError) as error:
        remedy = "Save it again as xlsx, without a password."
        raise DataError(f"Cannot read {name} as a workbook ({error}). {remedy}") from None


def _written(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # The ending shows that a true number such as 1.234 has no thousands in it.
        return text.replace(".", decimal) + "0e0" * (text[-4:-3] == "." and "e" not in text)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return " ".join(str(cell).split())


def as_shown(cell: str) -> str:
    """Return a cell of `Workbook.text` without the ending that marks a true number."""
    return cell[:-3] if cell.endswith("0e0") and cell[-7:-6] in (".", ",") else cell


def _check_extent(rows: int, columns: int, name: str) -> None:
    """Refuse a sheet whose rectangle is too large, before any memory is set aside for it."""
    what = f"The number of cells of {name} up to row {rows:,} and column {columns:,}"
    check_limit(what, rows * columns, limits.SHEET_CELLS, "Delete stray cells, or save it as CSV.")


def _check_xlsx(part: bytes, name: str) -> None:
    rows, last = 0, b"A"
    for cell in _CELL.finditer(part):
        rows = max(rows, int(cell[2][:12]))
        last = max(last.rjust(6), cell[1][:6].rjust(6))
    columns = sum((letter - 64) * 26**power for power, letter in enumerate(last.strip()[::-1]))
    _check_extent(rows, columns, name)


def _check_ods(part: bytes, name: str) -> None:
    """Count the rows and cells of each sheet with their repeats, as they have no addresses."""
    row = column = width = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, width
        if tag == "table:table":
            row = width = 0
        elif tag == "table:table-row":
            row, column = row + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if not _ODS_CONTENT.isdisjoint(attributes):
                width = max(width, column)
                _check_extent(row, width, name)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.Parse(part, True)

"""The sheets of a workbook, as delimited text for the reader that serves text files too."""

import csv
import datetime
import io
import re
from typing import Any
from xml.parsers import expat

from clsebayes import limits
from clsebayes.data.files.opening import members
from clsebayes.data.spelling.names import by_name_or_number
from clsebayes.errors import DataError, LimitError, suggestion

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
        from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self.name = name
        try:
            for member in members(content):
                if member.at == "content.xml":
                    _check_ods(member.read_bytes(), name)
                elif member.at.startswith("xl/") and member.suffix == ".xml":
                    _check_xlsx(member.read_bytes(), name)
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        except LimitError:
            raise
        except (CalamineError, expat.ExpatError, ValueError) as error:
            raise _unreadable(name, error) from None
        self.sheets = list(self._book.sheet_names)
        self.shown = [
            sheet.name
            for sheet in self._book.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
        ]

    def find(self, sheet: str | int | None) -> str:
        """Return the sheet of this name or number, or else the only one with a table."""
        if sheet is None:
            return self.shown[0] if len(self.shown) == 1 else self._only_table()
        if (at := by_name_or_number(sheet, self.sheets)) is None:
            raise DataError(
                f"{self.name} has no sheet {sheet!r}. {suggestion(sheet, self.sheets)} A sheet can "
                "also be given by its number, from 1."
            )
        return self.sheets[at]

    def text(self, sheet: str, decimal: str | None) -> str:
        """Return a sheet as tab-separated text, one line for each row."""
        text, rows = io.StringIO(), self._rows(sheet, skip_empty_area=False)
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerows([_written(cell, decimal or ".") for cell in row] for row in rows)
        return text.getvalue()

    def _rows(self, sheet: str, **options: Any) -> list[list[Any]]:
        from python_calamine import CalamineError

        try:
            return self._book.get_sheet_by_name(sheet).to_python(**options)
        except CalamineError as error:
            raise _unreadable(self.name, error) from None

    def _only_table(self) -> str:
        filled = {each: rows for each in self.shown if (rows := self._rows(each, nrows=300))}
        candidates = [
            each
            for each, rows in filled.items()
            if sum(any(isinstance(cell, int | float) for cell in row) for row in rows) >= 3
        ] or list(filled)
        if not candidates:
            raise DataError(f"{self.name} holds no data.")
        if len(candidates) > 1:
            raise DataError(
                f"{self.name} has tables on the sheets {', '.join(map(repr, candidates))}. Choose "
                "one with sheet= / --sheet."
            )
        return candidates[0]


def _written(cell: Any, decimal: str) -> str:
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


def _unreadable(name: str, error: Exception) -> DataError:
    return DataError(
        f"Cannot read {name} as a workbook ({error}). Save it again as xlsx, without a password."
    )


def _check_extent(rows: int, columns: int, name: str) -> None:
    """Refuse a sheet whose rectangle is too large, before any memory is set aside for it."""
    if rows * columns > limits.SHEET_CELLS:
        raise LimitError(
            f"A sheet of {name} reaches to row {rows:,} and column {columns:,}, past the limit of "
            f"{limits.SHEET_CELLS:,} cells. Delete stray cells far from the table, or save the "
            "table as CSV."
        )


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
